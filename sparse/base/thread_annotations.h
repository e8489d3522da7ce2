#pragma once

// Clang's thread safety analysis, which .ci/lint runs. Other compilers ignore these.
#ifdef __clang__
#define DROVER_ANNOTATION(...) __attribute__((__VA_ARGS__))
#else
#define DROVER_ANNOTATION(...)
#endif

// A program that uses this library may have macros of the same names and meaning.
#ifndef GUARDED_BY
#define GUARDED_BY(lock) DROVER_ANNOTATION(guarded_by(lock))
#endif
#ifndef REQUIRES
#define REQUIRES(...) DROVER_ANNOTATION(requires_capability(__VA_ARGS__))
#endif
#ifndef REQUIRES_SHARED
#define REQUIRES_SHARED(...) DROVER_ANNOTATION(requires_shared_capability(__VA_ARGS__))
#endif
#ifndef EXCLUDES
#define EXCLUDES(...) DROVER_ANNOTATION(locks_excluded(__VA_ARGS__))
#endif
#ifndef NO_THREAD_SAFETY_ANALYSIS
#define NO_THREAD_SAFETY_ANALYSIS DROVER_ANNOTATION(no_thread_safety_analysis)
#endif

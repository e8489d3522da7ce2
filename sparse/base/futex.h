#pragma once

#include <atomic>
#include <cstdint>

#include "sparse/base/time.h"

// As futex(2), for threads and fibers alike: a fiber that waits frees its thread.
namespace drover {

using FutexWord = std::atomic<std::uint32_t>;

// Waits for a wake or the deadline, unless `word` differs from `expected`.
void futex_wait(const FutexWord& word, std::uint32_t expected, Clock::time_point deadline);

// They use only the address, so the word may be gone already. They never wait, and suit a stop callback.
void futex_wake_one(const FutexWord* word);
void futex_wake_all(const FutexWord* word);

}  // namespace drover

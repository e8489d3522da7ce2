#include "engine/runtime/fiber.h"

// The public boost::context::fiber tells the sanitizers of its switches only in builds that Debian lacks.
#include <boost/context/detail/fcontext.hpp>
#include <cxxabi.h>
#include <sys/mman.h>

#include "sparse/base/range.h"

#ifndef __has_feature
#define __has_feature(feature) 0
#endif
#if defined(__SANITIZE_ADDRESS__) || __has_feature(address_sanitizer)
#include <sanitizer/asan_interface.h>
#define WITH_ASAN(...) __VA_ARGS__
#else
#define WITH_ASAN(...)
#endif
#if defined(__SANITIZE_THREAD__) || __has_feature(thread_sanitizer)
#include <sanitizer/tsan_interface.h>
#define WITH_TSAN(...) __VA_ARGS__
#else
#define WITH_TSAN(...)
#endif

namespace drover {
namespace {

namespace context = boost::context::detail;

// Only the pages that are touched cost memory. The lowest are a guard.
constexpr std::size_t kStackBytes = kMiB;
constexpr std::size_t kGuardBytes = 64 * kKiB;

std::byte* map_stack() {
  void* stack = ::mmap(nullptr, kStackBytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
  CHECK(stack != MAP_FAILED && ::mprotect(stack, kGuardBytes, PROT_NONE) == 0);
  return static_cast<std::byte*>(stack);
}

}  // namespace

struct Fiber::Entry {
  [[noreturn]] static void run(context::transfer_t from) noexcept {
    Fiber& fiber = *static_cast<Fiber*>(from.data);
    fiber.caller_.context = from.fctx;
    WITH_ASAN(__sanitizer_finish_switch_fiber(nullptr, &fiber.caller_.stack, &fiber.caller_.stack_bytes));
    while (true) {
      fiber.body_();
      fiber.body_ = nullptr;
      fiber.suspend();
    }
  }
};

Fiber::Fiber()
    : stack_{map_stack()},
      context_{context::make_fcontext(stack_ + kStackBytes, kStackBytes - kGuardBytes, Entry::run)} {
  WITH_TSAN(sanitizer_fiber_ = __tsan_create_fiber(0));
}

Fiber::~Fiber() {
  WITH_TSAN(__tsan_destroy_fiber(sanitizer_fiber_));
  WITH_ASAN(__asan_unpoison_memory_region(stack_, kStackBytes));
  ::munmap(stack_, kStackBytes);
}

void Fiber::assign(std::function<void()> body) {
  CHECK(has_ended() && body);
  body_ = std::move(body);
}

void Fiber::resume() {
  Exceptions& of_thread = *reinterpret_cast<Exceptions*>(abi::__cxa_get_globals());
  std::swap(of_thread, exceptions_);
  set_this_task(this);
  WITH_ASAN(void* fake_stack = nullptr; __sanitizer_start_switch_fiber(&fake_stack, stack_, kStackBytes));
  void* const target = context_;
  WITH_TSAN(caller_.sanitizer_fiber = __tsan_get_current_fiber();
            __tsan_switch_to_fiber(sanitizer_fiber_, 0));
  context_ = context::jump_fcontext(target, this).fctx;
  WITH_ASAN(__sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr));
  set_this_task(nullptr);
  std::swap(of_thread, exceptions_);
}

void Fiber::suspend() {
  WITH_ASAN(void* fake_stack = nullptr;
            __sanitizer_start_switch_fiber(&fake_stack, caller_.stack, caller_.stack_bytes));
  void* const target = caller_.context;
  WITH_TSAN(__tsan_switch_to_fiber(caller_.sanitizer_fiber, 0));
  caller_.context = context::jump_fcontext(target, nullptr).fctx;
  WITH_ASAN(__sanitizer_finish_switch_fiber(fake_stack, &caller_.stack, &caller_.stack_bytes));
}

}  // namespace drover

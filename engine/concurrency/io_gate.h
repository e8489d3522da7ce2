#pragma once

#include "engine/concurrency/plug.h"
#include "sparse/base/mutex.h"

namespace drover {

// Lets many requests through at once, and one pauser alone. A stream of requests cannot starve the pauser.
class DROVER_ANNOTATION(capability("gate")) IoGate {
 public:
  // For a request that ends in the task that began it.
  class DROVER_ANNOTATION(scoped_lockable) Pass {
   public:
    explicit Pass(IoGate& gate) DROVER_ANNOTATION(acquire_shared_capability(gate)) : gate_{gate} {
      gate.enter();
    }
    // After a try_enter() that succeeded.
    Pass(IoGate& gate, std::adopt_lock_t) DROVER_ANNOTATION(acquire_shared_capability(gate)) : gate_{gate} {}
    Pass(const Pass&) = delete;
    Pass& operator=(const Pass&) = delete;
    ~Pass() DROVER_ANNOTATION(release_capability()) { gate_.leave(); }

   private:
    IoGate& gate_;
  };

  // Holds new requests back, and waits for those under way.
  class DROVER_ANNOTATION(scoped_lockable) Pause {
   public:
    explicit Pause(IoGate& gate) DROVER_ANNOTATION(acquire_capability(gate)) : gate_{gate} { gate.close(); }
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause() DROVER_ANNOTATION(release_capability()) { gate_.open(); }

   private:
    IoGate& gate_;
  };

  void enter() NO_THREAD_SAFETY_ANALYSIS {
    if (try_enter()) return;
    Plug::pull();
    mutex_.lock_shared();
  }
  bool try_enter() NO_THREAD_SAFETY_ANALYSIS { return mutex_.try_lock_shared(); }
  void leave() NO_THREAD_SAFETY_ANALYSIS { mutex_.unlock_shared(); }
  // Returns once the requests that are under way have ended.
  void drain() { const Pause drained{*this}; }

  // For the analysis, where a Pass or a Pause is held out of its sight.
  void assume_passed() const DROVER_ANNOTATION(assert_shared_capability()) {}
  void assume_paused() const DROVER_ANNOTATION(assert_capability()) {}

 private:
  void close() NO_THREAD_SAFETY_ANALYSIS { mutex_.lock(); }
  void open() NO_THREAD_SAFETY_ANALYSIS { mutex_.unlock(); }

  SharedMutex mutex_;
};

}  // namespace drover

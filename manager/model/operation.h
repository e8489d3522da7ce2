#pragma once

#include <type_traits>
#include <utility>

#include "manager/messages/json.h"
#include "manager/model/phases.h"
#include "manager/model/reasons.h"
#include "proto/records.pb.h"

namespace drover {

// Work on a volume or a backup that has a beginning and an end. `Stored` is its message in records.proto.
template <class Stored>
struct Operation {
  using Spec = std::remove_cvref_t<decltype(std::declval<Stored>().spec())>;
  using Status = std::remove_cvref_t<decltype(std::declval<Stored>().status())>;
  using Phase = decltype(std::declval<Status>().phase());

  // Each enum of phases begins with these two.
  static constexpr Phase kNone{0};
  static constexpr Phase kPending{1};

  Operation() = default;
  explicit Operation(Spec asked) : spec{std::move(asked)} { status.set_phase(kPending); }
  explicit Operation(const Stored& stored) : spec{stored.spec()}, status{stored.status()} {}

  bool exists() const { return phase() != kNone; }
  Phase phase() const { return status.phase(); }
  // Enters a phase in which it has failed, or has completed with no error given.
  void end(Phase last, const Reason& error = {}) {
    enter(status, last);
    set_error(status, error);
  }

  bool operator==(const Operation& other) const {
    return phase() == other.phase() &&
           (!exists() || (are_equal(spec, other.spec) && are_equal(status, other.status)));
  }

  Spec spec;
  Status status;
};

using Adoption = Operation<record::Adoption>;
using Clone = Operation<record::Clone>;
using Expansion = Operation<record::Expansion>;
using Flatten = Operation<record::Flatten>;
using Handover = Operation<record::Handover>;
using Recovery = Operation<record::Recovery>;
using Revert = Operation<record::Revert>;
using Salvage = Operation<record::Salvage>;
using Scrub = Operation<record::Scrub>;
using Verification = Operation<record::Verification>;

inline void honour_cancellation(Recovery& recovery) {
  if (recovery.phase() == OperationPhase::PENDING && recovery.spec.cancelled())
    recovery.end(OperationPhase::FAILED, because(Reason::CANCELLED));
}

inline OperationPhase::Value outcome_given(const Reason& error) {
  return is_given(error) ? OperationPhase::FAILED : OperationPhase::COMPLETED;
}

}  // namespace drover

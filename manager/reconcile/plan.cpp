#include "manager/reconcile/plan.h"

#include "sparse/base/backoff.h"

namespace drover {
namespace {

constexpr BackoffPolicy kFailureBackoff{std::chrono::seconds{1}, std::chrono::seconds{32}};
// A failure after this long is the first of a new run.
constexpr Duration kFailureMemory = std::chrono::minutes{2};

}  // namespace

void Planner::tell_agent(const std::string& node, StepKey key, AgentCall call) {
  steps_.push_back({std::move(key), std::move(call), node});
}

void Planner::tell_controller(StepKey key, ControllerCall call) {
  steps_.push_back({std::move(key), std::move(call)});
}

void Planner::take_step(StepKey key, BackupCall call) { steps_.push_back({std::move(key), std::move(call)}); }

const StepOutcome* Planner::outcome_of(const StepKey& key) const {
  const auto found = outcomes_.find(key);
  return found == outcomes_.end() ? nullptr : &found->second;
}

bool Planner::has_succeeded(const StepKey& key) const {
  const StepOutcome* outcome = outcome_of(key);
  return outcome != nullptr && outcome->has_succeeded();
}

Reason Planner::first_failure() const {
  for (const Step& step : steps_) {
    if (const StepOutcome* outcome = outcome_of(step.key); outcome != nullptr && outcome->has_failed())
      return because(Reason::STEP_FAILED, text_of(step.key), peer_error(outcome->result.error()));
  }
  return {};
}

void Planner::wake_in(Duration delay) { wake_after_ = std::min(wake_after_.value_or(delay), delay); }

Duration Planner::age_of(const Stamp& stamp) const {
  return world.clock->age_of(record_id_, stamp).value_or(world.now - time_of(stamp));
}

bool Planner::has_passed(const Stamp& since, Duration duration) {
  const Duration left = duration - world.clock->age_of(record_id_, since).value_or(world.clock->uptime());
  if (left > Duration{}) wake_in(left);
  return left <= Duration{};
}

void Planner::count_failure(record::BackoffState& backoff, const Reason& error) const {
  backoff.set_count(age_of(backoff.at()) > kFailureMemory ? 1 : backoff.count() + 1);
  *backoff.mutable_at() = now();
  set_error(backoff, error);
}

bool Planner::is_backing_off(const record::BackoffState& backoff) {
  if (backoff.count() == 0 || is_from_before_term(backoff.at())) return false;
  return !has_passed(backoff.at(), kFailureBackoff.delay_after(backoff.count() - 1));
}

}  // namespace drover

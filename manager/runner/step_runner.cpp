#include "manager/runner/step_runner.h"

#include "sparse/base/backoff.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

constexpr BackoffPolicy kRepeatBackoff{std::chrono::milliseconds{250}, std::chrono::seconds{8}};

const char* job_of(const Step& step) {
  const auto* clone = std::get_if<v1::VolumeCloneRequest>(std::get_if<ControllerCall>(&step.call));
  return clone != nullptr && clone->spec().has_backup() ? word::kRestore : drover::job_of(step.key.kind);
}

}  // namespace

bool is_transfer(const Step& step) {
  if (std::holds_alternative<BackupCall>(step.call)) return true;
  if (const auto* call = std::get_if<AgentCall>(&step.call))
    return std::holds_alternative<v1::ImageSendRequest>(*call) ||
           std::holds_alternative<v1::ReplicaAdoptRequest>(*call);
  const auto& call = std::get<ControllerCall>(step.call);
  return std::holds_alternative<v1::VolumeCloneRequest>(call) ||
         std::holds_alternative<v1::ReplicaAddRequest>(call);
}

void StepRunner::record(const StepKey& key, Entry& entry, Result<void> result) {
  const LogScope scope{entry.subject};
  if (!result && result.error().code() != ErrorCode::kCancelled)
    log_warning("{}: {}", text_of(key), result.error().message());
  entry.outcome = {.result = std::move(result), .failures = entry.outcome.failures};
  entry.pending.reset();
  entry.outcome.failures += entry.outcome.result ? 0 : 1;
  entry.not_before = monotonic_now() + kRepeatBackoff.delay_after(entry.runs++);
}

StepOutcomes StepRunner::outcomes() {
  StepOutcomes outcomes;
  for (auto& [key, entry] : entries_) {
    if (entry.pending && entry.pending->wait({}, {})) record(key, entry, entry.pending->get());
    const std::scoped_lock lock{entry.mailbox.mutex};
    (outcomes[key] = entry.outcome).report = entry.mailbox.report;
  }
  return outcomes;
}

void StepRunner::begin(Entry& entry, const Step& step, const Perform& perform, const std::stop_token& stop) {
  const Future<Result<void>> ended = entry.pending.emplace();
  entry.outcome.running = true;
  const auto report = [&mailbox = entry.mailbox](const v1::BackupReport& update) {
    const std::scoped_lock lock{mailbox.mutex};
    mailbox.report = update;
  };
  entry.waiter = Task{[this, step, perform, report, stop, ended](const std::stop_token& unplanned) {
    ended.set(perform(step, report, NestedStop{stop, unplanned}.token()));
    if (is_transfer(step)) wake_({});
  }};
}

bool StepRunner::has_work(const std::vector<Step>& steps) const {
  bool found = std::ranges::any_of(
      entries_, [&steps](const auto& entry) { return find_by(steps, entry.first, &Step::key) == nullptr; });
  for (const Step& step : steps) {
    const auto known = entries_.find(step.key);
    if (known != entries_.end() && known->second.outcome.running) continue;
    const Duration delay = known == entries_.end() ? Duration{} : known->second.not_before - monotonic_now();
    delay > Duration{} ? wake_(delay) : void(found = true);
  }
  return found;
}

void StepRunner::run(const std::vector<Step>& steps, const Perform& perform, const std::stop_token& stop) {
  std::erase_if(entries_,
                [&steps](const auto& entry) { return find_by(steps, entry.first, &Step::key) == nullptr; });
  std::vector<const Step*> brief;
  for (const Step& step : steps) {
    Entry& entry = entries_[step.key];
    if (entry.outcome.running || monotonic_now() < entry.not_before) continue;
    entry.subject = {owner_.volume, owner_.job.empty() ? job_of(step) : owner_.job};
    if (const LogScope scope{entry.subject}; entry.runs == 0) log_info("{}", text_of(step.key));
    if (is_transfer(step) || std::holds_alternative<AgentCall>(step.call)) begin(entry, step, perform, stop);
    if (!is_transfer(step)) brief.push_back(&step);
  }
  for (const Step* step : brief) {
    Entry& entry = entries_.at(step->key);
    record(step->key, entry, entry.pending ? entry.pending->get() : perform(*step, {}, stop));
  }
}

}  // namespace drover

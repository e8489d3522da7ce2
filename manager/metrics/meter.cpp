#include "manager/metrics/meter.h"

namespace drover {
namespace {

// A replica may be left out of the reports for a while, and come back with its counters.
constexpr std::size_t kMaxProcesses = 32;

// Adds to each of the message's numbers what the same has grown by.
void add_difference(google::protobuf::Message& sum, const google::protobuf::Message& before,
                    const google::protobuf::Message& after) {
  const google::protobuf::Reflection& values = *sum.GetReflection();
  for (int index = 0; index < sum.GetDescriptor()->field_count(); ++index) {
    const google::protobuf::FieldDescriptor* field = sum.GetDescriptor()->field(index);
    if (field->type() != google::protobuf::FieldDescriptor::TYPE_UINT64) continue;
    const std::uint64_t now = values.GetUInt64(after, field);
    values.SetUInt64(&sum, field,
                     values.GetUInt64(sum, field) + now - std::min(now, values.GetUInt64(before, field)));
  }
}

template <class Sums, class Map>
void add_differences(Sums& sums, const Map& before, const Map& after) {
  for (const auto& [key, now] : after)
    add_difference(sums[key], before.contains(key) ? before.at(key) : typename Map::mapped_type{}, now);
}

}  // namespace

void Meter::begin_term() {
  const std::scoped_lock lock{mutex_};
  term_began_ = Clock::now();
  subjects_.clear();
}

void Meter::add_growth(const std::string& volume_id, const v1::Counters& before, const v1::Counters& after) {
  v1::Counters& sums = readings_.volumes[volume_id];
  add_difference(sums, before, after);
  add_differences(*sums.mutable_io(), before.io(), after.io());
  add_differences(readings_.transfers, before.transfers(), after.transfers());
}

void Meter::note_counters(const std::string& volume_id,
                          const google::protobuf::RepeatedPtrField<v1::Counters>& processes) {
  const std::scoped_lock lock{mutex_};
  const Clock::time_point now = Clock::now();
  Subject& subject = subjects_[volume_id];
  for (const v1::Counters& counters : processes) {
    const auto [process, is_new] = subject.processes.try_emplace(counters.id());
    const bool is_old =
        counters.age_seconds() > to_seconds(now - std::max(term_began_, subject.forgotten_until));
    add_growth(volume_id, is_new && is_old ? counters : process->second.counters, counters);
    process->second = {counters, now};
  }
  while (subject.processes.size() > kMaxProcesses) {
    const auto oldest =
        std::ranges::min_element(subject.processes, {}, [](const auto& each) { return each.second.seen_at; });
    subject.forgotten_until = oldest->second.seen_at;
    subject.processes.erase(oldest);
  }
}

void Meter::note_events(const std::string& id, const std::vector<ChangeEvent>& change_events) {
  const std::scoped_lock lock{mutex_};
  for (const auto& [kind, job, message] : change_events) {
    if (kind == ChangeEvent::Kind::kBegun) subjects_[id].begun[job] = Clock::now();
    if (kind == ChangeEvent::Kind::kControllerLost) ++readings_.controller_failures[id];
    if (kind == ChangeEvent::Kind::kFailed) ++readings_.attempts[job].failures;
    if (kind != ChangeEvent::Kind::kCompleted && kind != ChangeEvent::Kind::kFailed) continue;
    // One that another leader has begun has no known duration.
    const auto begun = subjects_[id].begun.extract(job);
    if (!begun || kind == ChangeEvent::Kind::kFailed) continue;
    const double seconds = to_seconds(Clock::now() - begun.mapped());
    Readings::Attempts& attempts = readings_.attempts[job];
    attempts.seconds += seconds;
    ++attempts.durations[std::ranges::lower_bound(kDurationBounds, seconds) - kDurationBounds.begin()];
  }
}

void Meter::forget(const std::string& id) {
  const std::scoped_lock lock{mutex_};
  subjects_.erase(id);
  readings_.volumes.erase(id);
  readings_.controller_failures.erase(id);
}

Readings Meter::read() {
  const std::scoped_lock lock{mutex_};
  return readings_;
}

}  // namespace drover

#pragma once

#include <google/protobuf/dynamic_message.h>
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>

#include "manager/api/views.h"
#include "manager/reconcile/reconcile.h"
#include "manager/state/format_1.h"
#include "tests/support/expect.h"

namespace drover {

// By way of a dynamic message. Under ThreadSanitizer the maps of generated ones have another layout than
// libprotobuf expects.
template <class T>
T merged(T message, const std::string& text) {
  static google::protobuf::DynamicMessageFactory factory;
  const std::unique_ptr<Message> dynamic{factory.GetPrototype(T::descriptor())->New()};
  if (!dynamic->ParseFromString(message.SerializeAsString()) ||
      !google::protobuf::TextFormat::MergeFromString(text, dynamic.get()) ||
      !message.ParseFromString(dynamic->SerializeAsString()))
    throw std::runtime_error{"cannot parse " + text};
  return message;
}

// A time of day that has never been stepped.
struct SceneClock final : StampClock {
  static constexpr WallTime kNow{std::chrono::seconds{1000}};

  Duration uptime() const override { return kNow - started; }
  std::optional<Duration> age_of(const std::string& /*id*/, const Stamp& stamp) const override {
    return time_of(stamp) < started ? std::nullopt : std::optional{kNow - time_of(stamp)};
  }

  WallTime started;
};

// A cluster as a reconciler sees it, at second 1000 of a manager that started at 0. It begins with the ready
// nodes a, b, c and d, and the detached, healthy volume v, whose replicas v-a, v-b and v-c are on the first
// three. Volumes are given and read as clients see them, which is also how format 1 has stored them.
class Scene {
 public:
  Scene() {
    for (const char* node : {"a", "b", "c", "d"}) {
      put(node, merged(record::Node{}, fmt::format("name: '{}'", node)));
      reports_[node] = merged(v1::NodeReport{}, "capacity_bytes: 100000000000 free_bytes: 50000000000");
    }
    for (const char* node : {"a", "b", "c"}) {
      const std::string name = fmt::format("v-{}", node);
      *volume.add_replicas() =
          merged(v1::Replica{},
                 fmt::format("name: '{0}' node: '{1}' directory: '{0}' mode: 'RW' current: true joined: true",
                             name, node));
      (*reports_[node].mutable_replicas())[name] = name;
    }
  }

  // Each takes protobuf's text format, and merges it in.
  Scene& with(const std::string& text) {
    volume = merged(volume, text);
    return *this;
  }
  Scene& replica(int index, const std::string& text) {
    *volume.mutable_replicas(index) = merged(volume.replicas(index), text);
    return *this;
  }
  Scene& other(const std::string& text) {
    const v1::Volume made = merged(v1::Volume{}, text);
    put(made.id(), from_format_1(made).take());
    return *this;
  }
  Scene& node(const std::string& name, const std::string& text) {
    put(name, merged(*records_.nodes.at(name), text));
    return *this;
  }
  Scene& report(const std::string& node, const std::string& text) {
    reports_[node] = merged(reports_[node], text);
    return *this;
  }
  Scene& settings(const std::string& text) {
    records_.settings = merged(records_.settings, text);
    return *this;
  }
  Scene& controller_says(const std::string& text) {
    answer_ = merged(*answer_, text);
    return *this;
  }

  Scene& process(const std::string& node, const std::string& name, const std::string& text) {
    return report(node, fmt::format("processes {{ key: '{}' value {{ pid: 7 address: '{}:10' {} }} }}", name,
                                    node, text));
  }
  Scene& without_process(const std::string& node, const std::string& name) {
    reports_[node].mutable_processes()->erase(name);
    return *this;
  }
  Scene& gone(const std::string& node) { return liveness(node, Liveness::kGone); }
  Scene& liveness(const std::string& node, Liveness state) {
    states_[node] = state;
    return *this;
  }
  Scene& outcome(const StepKey& step, Result<void> result, unsigned failures = 0) {
    outcomes_[step] = {false, std::move(result), failures};
    return *this;
  }
  Scene& under_way(const StepKey& step) {
    outcomes_[step] = {.running = true};
    return *this;
  }
  Scene& only_replicas(int count) {
    while (volume.replicas_size() > count) volume.mutable_replicas()->RemoveLast();
    return *this;
  }
  Scene& wanted() { return with("tickets { id: 'user' type: 'user' }"); }

  Scene& unwanted() {
    volume.clear_tickets();
    return *this;
  }
  Scene& replicas_run() {
    for (v1::Replica& each : *volume.mutable_replicas()) {
      process(each.node(), each.name(), "state: RUNNING");
      each.set_address(each.node() + ":10");
      each.set_pid(7);
    }
    return *this;
  }

  // With a controller on a, whose members are all the replicas.
  Scene& served() {
    replicas_run().with(
        "engine { name: 'v-c1' node: 'a' address: 'a:20' } bookkeeping { settled: false generation: 1 }");
    process("a", "v-c1", "state: RUNNING");
    answer_ = merged(v1::VolumeReport{}, "info { size: 4096 } layers { name: 'volume-head' }");
    for (v1::Replica& each : *volume.mutable_replicas()) {
      each.set_listed_address(each.address());
      controller_says(fmt::format("info {{ replicas {{ address: 'tcp://{}' mode: RW current: true }} }}",
                                  each.address()));
    }
    return *this;
  }
  Scene& attached() {
    return served().wanted().with("endpoint: 'nbd://v'").controller_says("info { endpoint: 'nbd://v' }");
  }
  Scene& listed_as(int index, v1::ReplicaState::Mode mode, bool current = false) {
    answer_->mutable_info()->mutable_replicas(index)->set_mode(mode);
    answer_->mutable_info()->mutable_replicas(index)->set_current(current);
    return *this;
  }
  Scene& silent_controller() {
    answer_.reset();
    return *this;
  }

  Volume record() const { return from_format_1(volume).take(); }

  World world() {
    put(volume.id(), record());
    for (const auto& [name, each] : reports_) {
      NodeView view{states_.contains(name) ? states_[name] : Liveness::kReady};
      view.state.take(each);
      views_.set(name, view);
    }
    return {records_, views_, SceneClock::kNow, &clock};
  }
  Plan<v1::Volume> plan() {
    const World now = world();
    Observation seen{outcomes_};
    if (answer_) seen.controller = *answer_;
    PartIndex parts;
    for (const auto& [name, view] : views_) parts.replace(name, {}, view.state);
    seen.parts = parts.parts_named(volume.name());
    const std::uint64_t illegal = illegal_transitions();
    Plan<Volume> made = reconcile_volume(now, record(), seen);
    EXPECT_EQ(illegal_transitions(), illegal);
    return {made.record ? std::optional{view_of(*made.record)} : std::nullopt, std::move(made.steps),
            made.wake_after};
  }

  bool is_left_as_it_is_by(const Plan<v1::Volume>& made) const {
    return made.record && are_equal(*made.record, view_of(record()));
  }

  SceneClock clock;
  v1::Volume volume =
      merged(v1::Volume{}, R"(name: 'v' id: '1' size: 4096 current_size: 4096 number_of_replicas: 3
      state: 'detached' robustness: 'healthy' clone_status {} bookkeeping { initialized: true settled: true })");

 private:
  template <class T>
  void put(const std::string& id, const T& record) {
    records_.set<T>(id, {std::make_shared<const T>(record)});
  }

  Records records_;
  NodeViews views_;
  std::map<std::string, v1::NodeReport> reports_;
  std::map<std::string, Liveness> states_;
  std::optional<v1::VolumeReport> answer_;
  StepOutcomes outcomes_;
};

}  // namespace drover

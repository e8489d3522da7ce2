#include "manager/metrics/exposition.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <limits>

#include "manager/model/backup.h"
#include "manager/model/jobs.h"

namespace drover {
namespace {

using Labels = std::vector<prometheus::ClientMetric::Label>;
using prometheus::MetricType;

// Groups samples by their names, each of which gets drover_ in front.
class Sheet {
 public:
  template <class Number>
  void gauge(const char* name, const char* help, const Labels& labels, Number value) {
    add(name, help, MetricType::Gauge, labels).gauge.value = static_cast<double>(value);
  }
  template <class Number>
  void counter(const char* name, const char* help, const Labels& labels, Number value) {
    add(name, help, MetricType::Counter, labels).counter.value = static_cast<double>(value);
  }
  prometheus::ClientMetric::Histogram& histogram(const char* name, const char* help, const Labels& labels) {
    return add(name, help, MetricType::Histogram, labels).histogram;
  }

  std::string text() && {
    std::vector<prometheus::MetricFamily> families;
    families.reserve(families_.size());
    for (auto& [name, family] : families_) families.push_back(std::move(family));
    return prometheus::TextSerializer{}.Serialize(families);
  }

 private:
  prometheus::ClientMetric& add(const char* name, const char* help, MetricType type, const Labels& labels) {
    prometheus::MetricFamily& family = families_[name];
    if (family.name.empty()) family = {fmt::format("drover_{}", name), help, type};
    prometheus::ClientMetric& sample = family.metric.emplace_back();
    sample.label = labels;
    return sample;
  }

  std::map<std::string_view, prometheus::MetricFamily> families_;
};

Labels with(Labels labels, const char* name, const std::string& value) {
  labels.push_back({name, value});
  return labels;
}

void add_volume(Sheet& sheet, const Records& records, const Volume& volume) {
  const Labels labels{{"volume", volume.name()}};
  sheet.gauge("volume_state", "1, with the state as a label.", with(labels, "state", word_of(volume.phase())),
              1);
  sheet.gauge("volume_robustness", "1, with the robustness as a label.",
              with(labels, "robustness", word_of(volume.status.robustness())), 1);
  sheet.gauge("volume_size_bytes", "The size that a guest sees.", labels, volume.size());
  sheet.gauge("volume_used_bytes", "The disk space of one replica, without shared layers.", labels,
              volume.status.actual_size());
  sheet.gauge("volume_shared_bytes", "The layers that a linked clone has from its source.", labels,
              volume.status.shared_size());
  sheet.gauge("volume_wanted_replicas", "The replicas that it should have.", labels,
              volume.spec.number_of_replicas());
  sheet.gauge("volume_snapshots", "Its snapshots.", labels, volume.snapshots.size());
  sheet.gauge("volume_chain_depth", "The layers beneath its head.", labels, volume.status.depth());
  sheet.gauge("volume_warnings", "What an operator should know or decide.", labels,
              volume.status.warnings_size());
  sheet.gauge("volume_damaged", "1 if it has blocks that no replica has whole.", labels,
              !volume.status.damage().empty());
  if (volume.scrub.status.progress() == 100)
    sheet.gauge("volume_scrub_timestamp_seconds", "When its latest whole scrub ended.", labels,
                volume.scrub.status.ended().seconds());
  if (volume.clone.exists()) {
    sheet.gauge("volume_clone_failed", "1 if its clone has failed for good.", labels,
                lacks_content(volume) && !is_cloning(volume) && !volume.is_deleting());
  }
  if (volume.status.has_origin()) {
    sheet.gauge("volume_source_unreachable", "1 if it reads from a source that does not answer.", labels,
                !volume.status.origin().trouble().empty());
  }
  std::int64_t latest = 0;
  for (const Backup* backup : records.backups_by(By::kBackupVolume, volume.name())) {
    if (backup->phase() == BackupPhase::COMPLETED && is_backup_of(*backup, volume) && !is_damaged(*backup))
      latest = std::max(latest, backup->spec.created().seconds());
  }
  if (latest > 0)
    sheet.gauge("volume_backup_timestamp_seconds", "The time of its latest completed backup.", labels,
                latest);
  for (const record::Replica& replica : volume.replicas()) {
    sheet.gauge("replica_mode", "1, with the mode as a label: RW, WO or ERR.",
                with(with(with(labels, "replica", replica.name()), "node", replica.node()), "mode",
                     record::Replica::Mode_Name(replica.mode())),
                1);
  }
}

void add_volume_counters(Sheet& sheet, const Volume& volume, const v1::Counters& counters) {
  const Labels labels{{"volume", volume.name()}};
  for (const auto& [operation, io] : counters.io()) {
    const Labels of = with(labels, "operation", operation);
    sheet.counter("volume_io_requests_total", "Requests of NBD clients.", of, io.requests());
    sheet.counter("volume_io_errors_total", "Requests that failed.", of, io.errors());
    sheet.counter("volume_io_bytes_total", "Bytes of the requests that succeeded.", of, io.bytes());
    sheet.counter("volume_io_seconds_total", "The time that the requests took.", of,
                  to_seconds(std::chrono::nanoseconds{io.nanoseconds()}));
  }
  sheet.counter("volume_repaired_blocks_total", "Damaged blocks that were rewritten from another replica.",
                labels, counters.repaired_blocks());
  sheet.counter("volume_unrepaired_blocks_total", "Damaged blocks that a read or a scrub could not repair.",
                labels, counters.unrepaired_blocks());
  if (volume.spec.clone_mode() != CloneMode::LAZY && !is_shallow(volume)) return;
  sheet.counter("volume_base_reads_total", "Reads that were served from its source.", labels,
                counters.base_reads());
  sheet.counter("volume_base_read_bytes_total", "What those reads fetched.", labels,
                counters.base_read_bytes());
}

void add_node(Sheet& sheet, const v1::Node& node) {
  const Labels labels{{"node", node.name()}};
  sheet.gauge("node_ready", "1 if its agent answers.", labels, node.ready());
  sheet.gauge("node_draining", "1 if its replicas are to move away.", labels, node.draining());
  sheet.gauge("node_replicas", "Its replicas.", labels, node.replica_count());
  sheet.gauge("node_scheduled_bytes", "The sizes of its replicas, added up.", labels, node.scheduled_bytes());
  if (!node.ready()) return;
  sheet.gauge("node_capacity_bytes", "The size of its filesystem.", labels, node.capacity_bytes());
  sheet.gauge("node_free_bytes", "The free space there.", labels, node.free_bytes());
  sheet.gauge("node_used_bytes", "The disk space of its replicas and images.", labels, node.used_bytes());
  sheet.gauge("node_shared_bytes", "The part of that which replicas share, counted once.", labels,
              node.shared_bytes());
  sheet.gauge("node_low_space", "1 if its disk is nearly full.", labels, node.low_space());
  sheet.gauge("node_orphans", "Replicas, processes and images that no record accounts for.", labels,
              node.orphans_size());
}

void add_transfers(Sheet& sheet, const char* kind, const v1::JobList& jobs, Readings& readings) {
  const Labels labels{{"kind", kind}};
  for (const char* state : {word::kRunning, word::kQueued, word::kWaiting}) {
    sheet.gauge("transfers", "Transfers that have not ended.", with(labels, "state", state),
                std::ranges::count_if(jobs.items(), [&](const v1::Job& job) {
                  return job.kind() == kind && job.state() == state;
                }));
  }
  const v1::TransferCounters& bytes = readings.transfers[kind];
  sheet.counter("transfer_read_bytes_total", "Data that was read and carried over.", labels,
                bytes.read_bytes());
  sheet.counter("transfer_sent_bytes_total", "What that came to on the wire.", labels, bytes.sent_bytes());
  sheet.counter("transfer_skipped_bytes_total", "Data that the target had or shares, or that was zeros.",
                labels, bytes.skipped_bytes());
  const Readings::Attempts& attempts = readings.attempts[kind];
  sheet.counter("transfer_failures_total", "Attempts that failed.", labels, attempts.failures);
  auto& durations = sheet.histogram("transfer_duration_seconds", "Of the attempts that completed.", labels);
  durations.sample_sum = attempts.seconds;
  for (std::size_t index = 0; index < attempts.durations.size(); ++index) {
    durations.sample_count += attempts.durations[index];
    durations.bucket.push_back({durations.sample_count, index < kDurationBounds.size()
                                                            ? kDurationBounds[index]
                                                            : std::numeric_limits<double>::infinity()});
  }
}

}  // namespace

std::string expose_metrics(const Records& records, const v1::NodeList& nodes, Readings readings,
                           const ClusterState::CommitHealth& store, bool leads) {
  Sheet sheet;
  sheet.gauge("build_info", "1, with the version as a label.", {{"version", DROVER_VERSION}}, 1);
  sheet.gauge("manager_leader", "1 if this manager leads. Only the leader's counters move.", {}, leads);
  sheet.gauge("cluster_version", "The format in which the managers store their records.", {},
              records.cluster_version);
  sheet.gauge("manager_supported_version", "The highest cluster version that this manager knows.", {},
              kClusterVersion);
  sheet.counter("store_commits_total", "Transactions that this manager has committed.", {}, store.commits);
  sheet.counter("store_commit_failures_total", "Those that failed, other than by a conflict.", {},
                store.failures);
  sheet.gauge("store_writable", "0 if this manager's latest commit has failed.", {},
              store.last_error.empty());
  std::map<std::string, int> hidden{{word::kHealthy, 0}, {word::kDegraded, 0}, {word::kFaulted, 0}};
  for (const auto& [id, volume] : records.volumes) {
    // Its name may be another's by now.
    if (volume->status.hidden()) {
      if (!volume->snapshots.empty()) ++hidden[word_of(volume->status.robustness())];
      continue;
    }
    add_volume(sheet, records, *volume);
    sheet.counter("volume_controller_failures_total",
                  "Times that its controller died, fell silent or could not start.",
                  {{"volume", volume->name()}}, readings.controller_failures[id]);
    if (readings.volumes.contains(id)) add_volume_counters(sheet, *volume, readings.volumes.at(id));
  }
  for (const auto& [robustness, count] : hidden)
    sheet.gauge("deleted_volumes", "Deleted volumes that stay for their snapshots.",
                {{"robustness", robustness}}, count);
  for (const v1::Node& node : nodes.items()) add_node(sheet, node);
  const v1::JobList jobs = list_jobs(records);
  for (const char* kind : kTransferKinds) add_transfers(sheet, kind, jobs, readings);
  return std::move(sheet).text();
}

}  // namespace drover

#include "manager/app/tables.h"

#include <fmt/format.h>
#include <google/protobuf/util/time_util.h>

#include "manager/messages/volumes.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using Row = std::vector<std::string>;

std::string as_table(const std::vector<Row>& rows) {
  std::vector<std::size_t> widths(rows.front().size());
  for (const Row& row : rows) {
    for (std::size_t column = 0; column < row.size(); ++column)
      widths[column] = std::max(widths[column], row[column].size());
  }
  std::string text;
  for (const Row& row : rows) {
    std::string line;
    for (std::size_t column = 0; column < row.size(); ++column) {
      const bool is_gap = row[column].empty() && column + 1 < row.size();
      line += fmt::format("{:<{}}  ", is_gap ? "-" : printable(row[column]), widths[column]);
    }
    text += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return text;
}

std::string to_the_second(Stamp stamp) {
  stamp.clear_nanos();
  return google::protobuf::util::TimeUtil::ToString(stamp);
}

std::string clone_summary(const v1::Volume& volume) {
  const v1::CloneStatus& clone = volume.clone_status();
  if (volume.data_source().empty()) return "";
  if (clone.state() == word::kInitiated) return fmt::format("{}%", clone.progress());
  if (is_flattening(volume)) return fmt::format("flattening {}%", volume.flatten().progress());
  if (clone.state() == word::kCompleted && relies_on_source(volume)) return volume.clone_mode();
  return clone.state().empty() ? "starting" : clone.state();
}

std::string scrub_summary(const v1::Volume& volume) {
  const v1::Scrub& scrub = volume.scrub();
  if (scrub.state().empty()) return "";
  if (is_scrubbing(volume)) return fmt::format("{}%", scrub.progress());
  return fmt::format("{} at {}, with {} of {} damaged blocks repaired{}{}", scrub.state(),
                     to_the_second(scrub.ended()), scrub.repaired_blocks(), scrub.damaged_blocks(),
                     scrub.error().empty() ? "" : ": ", scrub.error());
}

std::string note_on(const v1::Volume& volume) {
  if (volume.clone_status().state() == word::kFailed) return volume.clone_status().error();
  return volume.reason().empty() && !volume.warnings().empty() ? volume.warnings(0) : volume.reason();
}

std::string origin_of(const v1::Backup& backup) {
  return backup.volume_id().empty() ? backup.origin()
                                    : fmt::format("{} {:.8}", backup.origin(), backup.volume_id());
}

std::string note_on(const v1::Backup& backup) {
  if (!backup.error().empty()) return backup.error();
  return backup.reason().empty() ? backup.verification().error() : backup.reason();
}

std::string note_on(const v1::Node& node) {
  std::vector<std::string> notes;
  if (!node.reason().empty()) notes.push_back(node.reason());
  if (node.low_space()) notes.emplace_back("its disk is nearly full");
  if (!node.orphans().empty()) notes.push_back(fmt::format("orphans: {}", fmt::join(node.orphans(), ", ")));
  return fmt::format("{}", fmt::join(notes, "; "));
}

std::string value_of(const v1::Settings& settings, const google::protobuf::FieldDescriptor& field) {
  const google::protobuf::Reflection& values = *v1::Settings::GetReflection();
  if (field.type() == google::protobuf::FieldDescriptor::TYPE_STRING)
    return values.GetString(settings, &field);
  if (field.type() == google::protobuf::FieldDescriptor::TYPE_BOOL)
    return fmt::to_string(values.GetBool(settings, &field));
  return std::to_string(values.GetUInt32(settings, &field));
}

}  // namespace

std::string as_text(const v1::VolumeList& volumes) {
  std::vector<Row> rows{{"NAME", "SIZE", "STATE", "ROBUSTNESS", "REPLICAS", "CLONE", "ENDPOINT", "NOTE"}};
  for (const v1::Volume& volume : volumes.items()) {
    const auto whole = std::ranges::count(volume.replicas(), "RW", &v1::Replica::mode);
    rows.push_back({volume.name(), format_size(volume.size()), volume.state(), volume.robustness(),
                    is_shallow(volume) ? "" : fmt::format("{}/{}", whole, volume.number_of_replicas()),
                    clone_summary(volume), volume.endpoint(), note_on(volume)});
  }
  return as_table(rows);
}

std::string as_text(const v1::Volume& volume) {
  const v1::CloneStatus& clone = volume.clone_status();
  std::vector<std::string> tickets;
  for (const v1::Ticket& ticket : volume.tickets()) tickets.push_back(ticket.id());
  std::vector<Row> facts{
      {"Name:", volume.name()},
      {"Size:", fmt::format("{}, of which {} is on disk", format_size(volume.size()),
                            format_size(volume.actual_size()))},
      {"Shared:", volume.clone_depth() == 0
                      ? ""
                      : fmt::format("{} more, through {} linked cloning{}", format_size(volume.shared_size()),
                                    volume.clone_depth(), volume.clone_depth() == 1 ? "" : "s")},
      {"Space:",
       is_shallow(volume)
           ? ""
           : fmt::format("deleting it would free {} on all nodes; other volumes also use {}",
                         format_size(volume.exclusive_bytes()), format_size(volume.shared_bytes()))},
      {"Depth:", volume.depth() == 0 ? ""
                                     : fmt::format("{} layer{} beneath the head", volume.depth(),
                                                   volume.depth() == 1 ? "" : "s")},
      {"State:", volume.state()},
      {"Robustness:", volume.robustness()},
      {"Note:", volume.reason()},
      {"Endpoint:", volume.endpoint()},
      {"Node:", volume.engine().node()},
      {"Connected:", fmt::format("{}", fmt::join(volume.engine().connections(), ", "))},
      {"Held by:", fmt::format("{}", fmt::join(tickets, ", "))},
      {"Backing image:", volume.backing_image()},
      {"Source:", volume.data_source()},
      {"Clone:", volume.data_source().empty()
                     ? ""
                     : fmt::format("{}, attempt {}", clone_summary(volume), clone.attempt_count())},
      {"Mode:", volume.clone_mode()},
      {"Stage:", clone.stage()},
      {"Clone error:", clone.error()},
      {"Flatten error:", volume.flatten().error()},
      {"Recovery error:", volume.recovery().error()},
      {"Recovery warning:", volume.recovery().warning()},
      {"Adoption error:", volume.adoption().error()},
      {"Scrub:", scrub_summary(volume)},
      {"Last attached:", volume.has_last_attached() ? to_the_second(volume.last_attached()) : ""},
      {"Last written:", volume.has_last_written() ? to_the_second(volume.last_written()) : ""},
      {"Created:", to_the_second(volume.created())}};
  std::erase_if(facts, [](const Row& row) { return row[1].empty(); });
  for (const std::string& warning : volume.warnings()) facts.push_back({"Warning:", warning});
  std::vector<Row> replicas{{"NODE", "MODE", "DIRECTORY", "NOTE"}};
  for (const v1::Replica& replica : volume.replicas()) {
    replicas.push_back({replica.node(), replica.mode(), replica.directory(),
                        replica.rebuild().running() ? fmt::format("rebuilding, {}%", replica.progress())
                                                    : replica.reason()});
  }
  return as_table(facts) + (is_shallow(volume) ? "" : "\n" + as_table(replicas));
}

std::string as_text(const v1::EventList& events) {
  std::vector<Row> rows{{"TIME", "JOB", "EVENT"}};
  for (const v1::Event& event : events.items())
    rows.push_back(
        {to_the_second(event.time()), event.job(), (event.warning() ? "warning: " : "") + event.message()});
  return as_table(rows);
}

std::string as_text(const v1::SnapshotList& snapshots) {
  std::vector<Row> rows{
      {"NAME", "STATE", "CREATED", "SIZE", "ON DISK", "KEEP", "CLONES", "FREES", "SHARES", "NOTE"}};
  for (const v1::Snapshot& snapshot : snapshots.items()) {
    rows.push_back({snapshot.name(), snapshot.state(), to_the_second(snapshot.created()),
                    format_size(snapshot.size()), format_size(snapshot.actual_size()),
                    snapshot.keep() ? "yes" : "no", fmt::format("{}", fmt::join(snapshot.clones(), ",")),
                    format_size(snapshot.exclusive_bytes()), format_size(snapshot.shared_bytes()),
                    snapshot.error()});
  }
  return as_table(rows);
}

std::string as_text(const v1::BackupList& backups) {
  std::vector<Row> rows{
      {"VOLUME", "NAME", "STATE", "CREATED", "SIZE", "UPLOADED", "READ BY", "ORIGIN", "NOTE"}};
  const auto if_any = [](std::uint64_t bytes) { return bytes == 0 ? "" : format_size(bytes); };
  for (const v1::Backup& backup : backups.items()) {
    rows.push_back({backup.volume(), backup.name(),
                    backup.state() == word::kInProgress
                        ? fmt::format("{} {}%", backup.state(), backup.progress())
                        : backup.state(),
                    backup.has_created() ? to_the_second(backup.created()) : "", if_any(backup.size()),
                    if_any(backup.uploaded_bytes()), fmt::format("{}", fmt::join(backup.restores(), ",")),
                    origin_of(backup), note_on(backup)});
  }
  return as_table(rows);
}

std::string as_text(const v1::BackupTarget& target) {
  if (target.url().empty()) return "there is no backup target";
  std::vector<Row> facts{{"Target:", target.url()},
                         {"Endpoint:", target.endpoint()},
                         {"Addressing:", target.addressing()},
                         {"CA file:", target.ca_file()},
                         {"Secret file:", target.secret_file()}};
  std::erase_if(facts, [](const Row& row) { return row[1].empty(); });
  return as_table(facts);
}

std::string as_text(const v1::NodeList& nodes) {
  std::vector<Row> rows{
      {"NAME", "STATE", "ADDRESS", "ZONE", "REPLICAS", "SCHEDULED", "FREE", "USED", "NOTE"}};
  for (const v1::Node& node : nodes.items()) {
    const std::string state = node.ready() ? "ready" : "down";
    rows.push_back({node.name(), node.draining() ? state + ",draining" : state, node.address(), node.zone(),
                    std::to_string(node.replica_count()), format_size(node.scheduled_bytes()),
                    node.ready() ? format_size(node.free_bytes()) : "",
                    node.ready() ? format_size(node.used_bytes()) : "", note_on(node)});
  }
  return as_table(rows);
}

std::string as_text(const v1::ImageList& images) {
  std::vector<Row> rows{{"NAME", "STATE", "SIZE", "SHA-256", "NODES", "NOTE"}};
  for (const v1::Image& image : images.items()) {
    rows.push_back({image.name(), image.state(), format_size(image.size()), image.checksum().substr(0, 16),
                    fmt::format("{}", fmt::join(image.nodes(), ",")), image.error()});
  }
  return as_table(rows);
}

std::string setting_name(const google::protobuf::FieldDescriptor& field) {
  std::string name = field.name();
  std::ranges::replace(name, '_', '-');
  return name;
}

std::string as_text(const v1::Settings& settings) {
  std::vector<Row> rows{{"NAME", "VALUE"}};
  for (int index = 0; index < v1::Settings::descriptor()->field_count(); ++index) {
    const google::protobuf::FieldDescriptor& field = *v1::Settings::descriptor()->field(index);
    rows.push_back({setting_name(field), value_of(settings, field)});
  }
  return as_table(rows);
}

}  // namespace drover

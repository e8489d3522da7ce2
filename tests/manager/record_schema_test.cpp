// The stored records as a schema: what each cluster version may hold, and what the codes say.

#include <fmt/format.h>
#include <google/protobuf/descriptor.pb.h>
#include <google/protobuf/dynamic_message.h>

#include <fstream>
#include <random>

#include "manager/model/cluster_version.h"
#include "manager/model/sentences.h"
#include "proto/records.pb.h"
#include "proto/versioning.pb.h"
#include "tests/manager/scene.h"
#include "tests/support/expect.h"

namespace drover {
namespace {

namespace protobuf = google::protobuf;

// The fields and enum values that can be reached from `type` and have no later version marked, as JSON names
// them.
void list_unmarked(const protobuf::Descriptor& type, std::set<std::string>& names) {
  for (int index = 0; index < type.field_count(); ++index) {
    const protobuf::FieldDescriptor& field = *type.field(index);
    if (field.options().HasExtension(record::since) ||
        !names.insert(type.name() + "." + field.json_name()).second)
      continue;
    if (field.message_type() != nullptr && !field.is_map()) list_unmarked(*field.message_type(), names);
    for (int number = 0; field.enum_type() != nullptr && number < field.enum_type()->value_count();
         ++number) {
      const protobuf::EnumValueDescriptor& value = *field.enum_type()->value(number);
      if (!value.options().HasExtension(record::value_since))
        names.insert(value.type()->containing_type()->name() + "." + value.name());
    }
  }
}

// If this fails for a new field, mark it with `since` and raise kClusterVersion. The list never changes.
TEST(RecordSchema, HasOnlyTheFieldsOfClusterVersion2Unmarked) {
  std::set<std::string> unmarked;
  for (const protobuf::Descriptor* type :
       {record::Volume::descriptor(), record::Backup::descriptor(), record::Image::descriptor(),
        record::Node::descriptor(), record::EventLog::descriptor(), v1::Settings::descriptor(),
        v1::BackupTarget::descriptor()})
    list_unmarked(*type, unmarked);
  std::ifstream list{DROVER_FORMATS "/cluster-version-2.txt"};
  std::set<std::string> listed{std::istream_iterator<std::string>{list}, {}};
  std::vector<std::string> differing;
  std::ranges::set_symmetric_difference(unmarked, listed, std::back_inserter(differing));
  EXPECT_EQ(fmt::to_string(fmt::join(differing, " ")), "");
}

TEST(RecordSchema, ALaterFieldOrValueIsRefusedUntilTheClusterHasItsVersion) {
  protobuf::DescriptorPool pool;
  const protobuf::FileDescriptor* file = pool.BuildFile(merged(protobuf::FileDescriptorProto{}, R"(
    name: 'later.proto' syntax: 'proto3'
    enum_type { name: 'Kind' value { name: 'OLD' number: 0 }
                value { name: 'NEW' number: 1 options { [drover.record.value_since]: 3 } } }
    message_type { name: 'Later'
      field { name: 'old' number: 1 type: TYPE_STRING }
      field { name: 'schedule' number: 2 type: TYPE_STRING options { [drover.record.since]: 3 } }
      field { name: 'kind' number: 3 type: TYPE_ENUM type_name: 'Kind' }
      field { name: 'parts' number: 4 label: LABEL_REPEATED type: TYPE_MESSAGE type_name: 'Later' } })"));
  ASSERT_NE(file, nullptr);
  protobuf::DynamicMessageFactory factory;
  const auto check = [&](const std::string& text, ClusterVersion version) {
    const std::unique_ptr<Message> record{factory.GetPrototype(file->message_type(0))->New()};
    EXPECT_TRUE(protobuf::TextFormat::ParseFromString(text, record.get()));
    return check_fits_version(*record, version);
  };
  EXPECT_TRUE(check("old: 'x' parts { kind: OLD }", 2));
  EXPECT_TRUE(
      fails_with(check("parts {} parts { schedule: 'daily' }", 2), "schedule needs cluster version 3"));
  EXPECT_TRUE(fails_with(check("kind: NEW", 2), "NEW needs cluster version 3"));
  EXPECT_TRUE(check("kind: NEW schedule: 'daily'", 3));
}

void fill_at_random(Message& message, std::mt19937& rng, int depth) {
  static const std::array<std::string, 5> kTexts{"", "plain", "a \"quote\" and a \\",
                                                 std::string{"\n\t\x01\0", 4}, "größe </x>"};
  using Field = protobuf::FieldDescriptor;
  const protobuf::Reflection& values = *message.GetReflection();
  if (auto* stamp = dynamic_cast<Stamp*>(&message))
    return void(*stamp = stamp_of(WallTime{std::chrono::milliseconds{rng()}}));
  if (auto* spec = dynamic_cast<record::SnapshotSpec*>(&message))
    (*spec->mutable_labels())[kTexts.at(rng() % 5)] = "value";
  for (int index = 0; index < message.GetDescriptor()->field_count(); ++index) {
    const Field* field = message.GetDescriptor()->field(index);
    for (auto count = field->is_map() || depth > 6 ? 0 : rng() % 3; count > 0; --count) {
      const bool adds = field->is_repeated();
      if (field->type() == Field::TYPE_MESSAGE)
        fill_at_random(adds ? *values.AddMessage(&message, field) : *values.MutableMessage(&message, field),
                       rng, depth + 1);
      if (field->type() == Field::TYPE_STRING)
        adds ? values.AddString(&message, field, kTexts.at(rng() % 5))
             : values.SetString(&message, field, kTexts.at(rng() % 5));
      if (field->type() == Field::TYPE_ENUM)
        values.SetEnumValue(&message, field, static_cast<int>(rng() % 3));
      if (field->type() == Field::TYPE_UINT64)
        values.SetUInt64(&message, field, UINT64_MAX - rng() % 2 * UINT64_MAX);
      if (field->type() == Field::TYPE_UINT32)
        values.SetUInt32(&message, field, static_cast<std::uint32_t>(rng()));
      if (field->type() == Field::TYPE_INT32)
        values.SetInt32(&message, field, static_cast<std::int32_t>(rng()));
      if (field->type() == Field::TYPE_BOOL) values.SetBool(&message, field, true);
    }
  }
}

TEST(RecordSchema, EveryRecordReadsBackAsItWasWritten) {
  for (unsigned seed = 0; seed < 200; ++seed) {
    std::mt19937 rng{seed};
    record::Volume written;
    fill_at_random(written, rng, 0);
    record::Volume read;
    must(from_json(to_compact_json(written), read, UnknownFields::kRefuse));
    EXPECT_TRUE(are_equal(read, written)) << "seed " << seed;
  }
}

TEST(RecordSchema, TextThatIsNotUtf8LeavesARecordReadable) {
  record::Node node;
  node.set_zone("a\xff");
  must(from_json(to_compact_json(node), node, UnknownFields::kRefuse));
  EXPECT_EQ(node.zone(), "a\\xff");
}

TEST(Reasons, EachCodeHasASentence) {
  for (int code = Reason::NONE + 1; code <= Reason::Code_MAX; ++code) {
    EXPECT_NE(sentence_of(because(static_cast<Reason::Code>(code), "a", peer_error("cause"))), "")
        << Reason::Code_Name(code);
  }
  EXPECT_EQ(sentence_of({}), "");
  EXPECT_EQ(sentence_of(because(Reason::AWAITING_ATTACH, "db", because(Reason::NODE_DOWN, "{0}"))),
            "waiting for db to attach: {0} is down");
  EXPECT_EQ(sentence_of(because(Reason::AWAITING_ATTACH, "db", Reason{})), "waiting for db to attach");
}

TEST(Reasons, AChainOfCausesStaysReadableAsJson) {
  Reason reason = peer_error("root");
  for (int link = 0; link < 500; ++link) reason = because(Reason::AWAITING_ATTACH, link, reason);
  Reason read;
  EXPECT_TRUE(from_json(to_compact_json(reason), read, UnknownFields::kRefuse));
}

}  // namespace
}  // namespace drover

#include "engine/rpc/membership_message.h"

namespace drover {

v1::MembershipRecord to_message(const MembershipRecord& record) {
  v1::MembershipRecord message;
  message.set_volume_id(record.volume_id);
  message.set_volume_name(record.volume_name);
  for (const ReplicaIds& set : record.sets) message.add_sets()->mutable_ids()->Add(set.begin(), set.end());
  message.set_epoch(record.epoch);
  message.set_sequence(record.sequence);
  message.set_in_use(record.in_use);
  message.set_numbers_flushes(record.numbers_flushes);
  message.set_content_id(record.claim.content_id);
  message.set_write_token(record.claim.write_token);
  return message;
}

MembershipRecord from_message(const v1::MembershipRecord& message) {
  MembershipRecord record{.volume_id = message.volume_id(),
                          .volume_name = message.volume_name(),
                          .epoch = message.epoch(),
                          .sequence = message.sequence(),
                          .in_use = message.in_use(),
                          .numbers_flushes = message.numbers_flushes(),
                          .claim = {message.content_id(), message.write_token()}};
  for (const v1::ReplicaIds& set : message.sets())
    record.sets.emplace_back(set.ids().begin(), set.ids().end());
  return record;
}

}  // namespace drover

// Linked and lazy clones, between replicas on one simulated disk.
#include <thread>

#include "engine/replica/copy_plans.h"
#include "tests/engine/family_rig.h"

namespace drover {
namespace {

using Member = Family::Member;

constexpr std::uint64_t kSize = 40 * kBlockBytes + 512;

void scribble(Member& member, Rng& rng) {
  const std::array<std::uint64_t, 3> units{1, 512, kBlockBytes};
  const Range range = rng.range(member.head().size(), 8 * kBlockBytes, rng.pick(units));
  Family::write(member, range.begin,
                rng.one_in(4) ? std::string(range.length(), '\0') : rng.bytes(range.length()));
}

// With the snapshots "old" and "top".
Member& add_source(Family& family, std::uint32_t format = kNewestFormat) {
  Member& source = family.add(kSize, format);
  Rng rng{1};
  for (const char* name : {"old", "top"}) {
    for (int count = 0; count < 6; ++count) scribble(source, rng);
    family.snapshot(source, name);
  }
  return source;
}

std::size_t shared_count(Member& member) { return must(member->links.shared_layers()).all.size(); }

std::size_t depth_of(Member& member) {
  const Catalog catalog = member->catalog();
  return catalog.chain_to(catalog.volume.head_parent).size();
}

void take_random_step(Family& family, Rng& rng) {
  Member& member = rng.pick(family.members);
  const std::string name = member.ids.empty() ? "" : rng.pick(member.ids).first;
  const std::uint64_t roll = rng.below(24);
  if (rng.one_in(20)) must(upgrade_replica(member->layers));
  if (roll < 6) return scribble(member, rng);
  if (roll < 10 || name.empty()) {
    if (const std::string reused = "s" + std::to_string(rng.below(5)); !member.ids.contains(reused))
      family.snapshot(member, reused);
  } else if (roll < 13 && !family.is_read(member, name)) {
    Family::remove(member, name);
    must(purge_replica(member->layers, {}));
  } else if (roll < 17 && family.members.size() < 6) {
    Member& clone = family.add(member.head().size() + 512 * rng.below(2) * rng.below(30),
                               rng.one_in(2) ? kFirstFormat : kNewestFormat);
    must(rng.one_in(2) ? Family::link(clone, member, name) : family.lazy(clone, member, name));
  } else if (roll < 19) {
    must(Family::flatten(member, rng.one_in(2) ? 1 : kEveryLevel));
  } else if (roll < 20) {
    must(member->snapshots.revert(name));
    const std::size_t size = member.head().size();
    (member.head() = member.content.at(name)).resize(size);
  } else if (roll < 21) {
    member.head().resize(member.head().size() + 512 * (1 + rng.below(20)));
    must(expand_replica(member->layers, member.head().size()));
  } else if (roll < 23 && family.members.size() > 1 && !family.is_read(member)) {
    family.erase(member);
    for (Member& each : family.members) must(purge_replica(each->layers, {}));
  } else {
    family.restart(rng.one_in(2) ? Crash::kKill : Crash::kPowerCut);
  }
}

TEST(Family, NoMemberEverChangesAnother) {
  for (std::uint64_t seed = 0; seed < 60; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    Rng rng{seed};
    Family family{seed, seed % 3 == 0 ? rng.bytes(kSize / 2) : ""};
    family.add(kSize, seed % 2 == 0 ? kFirstFormat : kNewestFormat);
    for (int step = 0; step < 80; ++step) {
      take_random_step(family, rng);
      // Reading fetches, so it must be rare for bases to stay unfinished.
      if (rng.one_in(20)) {
        ASSERT_TRUE(family.reads_right()) << "at step " << step;
      }
    }
    ASSERT_TRUE(family.reads_right());
  }
}

struct Scene {
  Family family;
  Member& source = add_source(family);
  Member& clone = family.add(kSize + kBlockBytes);
};

// `operation` leaves the members' expected content as it is, unless it is the clone's making.
void check_power_cut_at_every_call(const std::function<void(Scene&)>& prepare,
                                   const std::function<Result<void>(Scene&)>& operation) {
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    Scene scene{Family{turn}};
    prepare(scene);
    scene.family.disk.die_after(turn / 2);
    const bool succeeded = static_cast<bool>(operation(scene));
    const bool struck = scene.family.disk.fault_has_struck();
    scene.family.restart(Crash::kPowerCut);
    if (const Catalog catalog = scene.clone->catalog(); scene.clone.ids.empty() && catalog.layers.size() > 1)
      Family::expect_clone(scene.clone, scene.source, "top",
                           catalog.layers.at(catalog.volume.head_parent).record.id);
    ASSERT_TRUE(scene.family.reads_right());
    if (scene.clone.ids.empty()) {
      ASSERT_EQ(shared_count(scene.source), 0) << "a failed clone has left links";
    }
    if (!succeeded && (scene.clone.ids.empty() || scene.clone->catalog().volume.flatten.level > 0))
      must(operation(scene));
    ASSERT_TRUE(scene.family.reads_right());
    if (!struck) break;
  }
}

Result<void> link(Scene& scene) { return Family::link(scene.clone, scene.source, "top"); }
Result<void> make_lazy(Scene& scene) {
  return scene.family.lazy(scene.clone, scene.source, "top", 16 * kBlockBytes);
}
Result<void> flatten(Scene& scene) { return Family::flatten(scene.clone); }

TEST(Family, ALinkedCloneIsMadeWhollyOrNotAtAll) {
  check_power_cut_at_every_call([](Scene& /*scene*/) {}, link);
}
TEST(Family, ALazyCloneIsMadeWhollyOrNotAtAll) {
  check_power_cut_at_every_call([](Scene& /*scene*/) {}, make_lazy);
}

TEST(Family, MigratesToFormat2WithAPowerCutAtAnyCallAndKeepsItsLinks) {
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    Family family{turn};
    Member& source = add_source(family, kFirstFormat);
    Member& linked = family.add(kSize, kFirstFormat);
    must(Family::link(linked, source, "top"));
    must(family.lazy(family.add(kSize, kFirstFormat), source, "top"));
    Rng rng{2};
    for (Member& member : family.members) scribble(member, rng);
    const auto migrate = [&family]() -> Result<void> {
      for (Member& member : family.members) {
        TRY(upgrade_replica(member->layers));
        TRY(complete_head_sums(member->io, {}));
      }
      return {};
    };
    family.disk.die_after(turn / 2);
    std::ignore = migrate();
    const bool struck = family.disk.fault_has_struck();
    family.restart(Crash::kPowerCut);
    ASSERT_TRUE(family.reads_right());
    must(migrate());
    ASSERT_TRUE(family.reads_right());
    ASSERT_EQ(linked->catalog().volume.format_version, kNewestFormat);
    ASSERT_EQ(shared_count(linked), 2);
    if (!struck) break;
  }
}

TEST(Family, AFlattenCanStopAnywhere) {
  check_power_cut_at_every_call([](Scene& scene) { must(link(scene)); }, flatten);
}

TEST(Family, AFillCanStopAnywhere) {
  check_power_cut_at_every_call([](Scene& scene) { must(make_lazy(scene)); },
                                [](Scene& scene) -> Result<void> {
                                  std::string data(kSize, '?');
                                  TRY(scene.clone->io.read(0, mutable_bytes_of(data)));
                                  return scene.clone->base.finish();
                                });
}

TEST(Family, ALinkedCloneCopiesNothingAndItsSpaceReturnsWithTheLastReference) {
  Scene scene{Family{0}};
  auto& [family, source, clone] = scene;
  const auto layer_bytes = [](Member& member) {
    std::uint64_t bytes = 0;
    for (const auto& [name, entry] : member->catalog().layers) bytes += entry.allocated_bytes;
    return bytes;
  };
  const std::uint64_t before = family.disk.used_bytes();
  must(link(scene));
  EXPECT_LE(family.disk.used_bytes(), before + 2 * kBlockBytes);  // Two more records.
  Family::write(clone, kBlockBytes, std::string(kBlockBytes, 'x'));
  EXPECT_EQ(layer_bytes(clone), layer_bytes(source) + kBlockBytes);

  Family::write(source, 0, std::string(kSize, 'y'));
  for (const char* name : {"old", "top"}) Family::remove(source, name);
  must(purge_replica(source->layers, {}));
  EXPECT_EQ(must(source->links.shared_layers()).holding_up_purge,
            must(clone->links.shared_layers()).holding_up_purge);
  EXPECT_GT(layer_bytes(source), round_up(kSize, kBlockBytes));
  EXPECT_TRUE(family.reads_right());
  family.erase(clone);
  must(purge_replica(source->layers, {}));
  EXPECT_EQ(layer_bytes(source), round_up(kSize, kBlockBytes));
}

TEST(Family, AFlattenOfOneLevelKeepsTheGrandparentsLayersShared) {
  Scene scene{Family{0}};
  auto& [family, source, clone] = scene;
  must(link(scene));
  Family::write(clone, 100, "the clone's own");
  Member& grandchild = family.add(clone.head().size());
  must(Family::link(grandchild, clone, family.snapshot(clone)));
  EXPECT_EQ(shared_count(grandchild), 3);
  must(Family::flatten(grandchild, 1));
  EXPECT_EQ(shared_count(grandchild), 2);
  must(Family::flatten(grandchild));
  EXPECT_EQ(shared_count(grandchild), 0);
  EXPECT_EQ(depth_of(grandchild), 1);
  EXPECT_TRUE(family.reads_right());
}

TEST(Family, HiddenLayersStayBoundedAndTheImageStaysShared) {
  Family family{0};
  Member& source = family.add(kSize);
  Family::write(source, 0, std::string(kSize, 'i'));
  Member* youngest = &source;
  for (std::uint64_t count = 0; count < kMaxHiddenLayers + 3; ++count) {
    // One line of clones of clones, and many clones of the source.
    for (Member* parent : std::set{youngest, &source}) {
      const std::string name = family.snapshot(*parent);
      Member& clone = family.add(kSize);
      must(Family::link(clone, *parent, name));
      Family::remove(*parent, name);
      for (Member* each : {parent, &clone}) must(purge_replica((*each)->layers, {}));
      if (parent == youngest) Family::remove(clone, name);
      if (count % 8 == 0) Family::write(*parent, count, "x");
      EXPECT_LE(std::max(depth_of(*parent), depth_of(clone)), kMaxHiddenLayers + 1);
      if (parent == youngest && (parent != &source || count == 0)) youngest = &clone;
    }
  }
  EXPECT_GT(shared_count(*youngest), 0);
  EXPECT_GT(youngest->replica->catalog()
                .layers.at((*youngest)->catalog().chain_to((*youngest)->catalog().volume.head).front())
                .record.level,
            0);
  EXPECT_TRUE(family.reads_right());
}

TEST(Family, ALinkMadeDuringAMergeStopsIt) {
  Scene scene{Family{0}};
  Family::remove(scene.source, "old");
  std::atomic<bool> linked = false;
  // The merge reads without its lock, between two of its steps.
  scene.family.disk.on_read([&](const std::string& path, Range /*range*/) {
    if (path.starts_with(scene.source.path) && path.ends_with(".img") && !linked.exchange(true))
      must(link(scene));
  });
  must(purge_replica(scene.source->layers, {}));
  scene.family.disk.on_read(nullptr);
  ASSERT_TRUE(linked);
  EXPECT_EQ(depth_of(scene.source), 2);
  scene.family.restart(Crash::kKill);
  EXPECT_TRUE(scene.family.reads_right());
}

TEST(Family, ALazyCloneFetchesOnlyTheDataOfTheSlicesThatItNeeds) {
  Family family{0};
  Member& source = family.add(kSize);
  Family::write(source, 0, std::string(6 * kBlockBytes, 'a'));
  Family::write(source, 20 * kBlockBytes, std::string(8 * kBlockBytes, 'b'));
  Member& clone = family.add(kSize);
  must(family.lazy(clone, source, family.snapshot(source)));
  const auto fetched_by_reading = [&](std::uint64_t block, std::uint64_t blocks) {
    std::string data(blocks * kBlockBytes, '?');
    must(clone->io.read(block * kBlockBytes, mutable_bytes_of(data)));
    EXPECT_TRUE(same_bytes(data, clone.head().substr(block * kBlockBytes, data.size())));
    return family.fetched_bytes.exchange(0) / kBlockBytes;
  };
  EXPECT_EQ(fetched_by_reading(6, 14), 0);
  EXPECT_EQ(fetched_by_reading(5, 1), 2);
  EXPECT_EQ(fetched_by_reading(4, 1), 0);
  Family::write(clone, 20 * kBlockBytes, std::string(kBlockBytes, 'c'));
  EXPECT_EQ(fetched_by_reading(20, 1), 0);
  Family::write(clone, 21 * kBlockBytes + 1, "d");
  EXPECT_EQ(fetched_by_reading(21, 3), 4);

  family.sources_answer = false;
  std::string block(kBlockBytes, '?');
  EXPECT_TRUE(fails_with(clone->io.read(0, mutable_bytes_of(block)), "the source is away"));
  EXPECT_TRUE(fails_with(clone->io.write(1, bytes_of("e")), "has not come from the source"));
  EXPECT_EQ(fetched_by_reading(4, 20), 0);
  family.sources_answer = true;
  while (!clone->io.read(0, mutable_bytes_of(block))) std::this_thread::yield();

  // What a full disk cannot keep is still read.
  family.disk.set_free_bytes(0);
  EXPECT_GT(fetched_by_reading(24, 2), 0);
  EXPECT_FALSE(clone->base.get()->is_whole());
  family.disk.set_free_bytes(std::nullopt);
  EXPECT_TRUE(family.reads_right());
}

TEST(Family, WritersOfOneBlockRaceTheFetchAndAFlatten) {
  for (const bool is_lazy : {false, true}) {
    Scene scene{Family{0}};
    must(is_lazy ? make_lazy(scene) : link(scene));
    {
      std::vector<std::jthread> threads;
      for (std::uint64_t sector = 0; sector < 8; ++sector) {
        const std::string data(512, static_cast<char>('a' + sector));
        for (std::uint64_t block = 0; block < 40; ++block)
          scene.clone.head().replace(block * kBlockBytes + sector * 512, 512, data);
        threads.emplace_back([&scene, sector, data] {
          for (std::uint64_t block = 0; block < 40;)
            block += scene.clone->io.write(block * kBlockBytes + sector * 512, bytes_of(data)) ? 1 : 0;
        });
      }
      must(flatten(scene));
    }
    EXPECT_TRUE(scene.family.reads_right());
  }
}

}  // namespace
}  // namespace drover

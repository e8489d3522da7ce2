#include "engine/replica/data_map.h"

#include "engine/head/journal_replay.h"
#include "engine/layer/chain_view.h"
#include "engine/replica/catalog.h"
#include "engine/replica/file_names.h"

namespace drover {

Result<DataMap> read_data_map(FileSystem& fs, const std::string& directory, const std::string& snapshot,
                              std::uint32_t most_cells) {
  CHECK(most_cells > 0);
  const Catalog catalog = TRY(load_catalog(fs, directory));
  TRY(catalog.check_complete());
  const auto path_of = [&](const std::string& file) { return directory + "/" + catalog.stored_name(file); };
  ChainView view;
  for (const std::string& layer :
       catalog.chain_to(snapshot.empty() ? catalog.volume.head : TRY(catalog.find_snapshot(snapshot)))) {
    Layer opened = TRY(open_mapped_layer(fs, path_of(layer), path_of(map_path_of(layer)), OpenMode::kRead,
                                         TornTail::kIsPossible));
    if (layer == catalog.volume.head && catalog.volume.has_journal()) {
      const JournalContent journal = TRY(read_journal(fs, {directory, catalog.volume.journal_id}));
      for (const Extent& extent : extents_in_journal(journal, number_of_head(layer).value_or(0)))
        apply_extent(opened.map, extent);
    }
    view = view.with_layer(opened);
  }
  DataMap map{view.size(), kBlockBytes};
  while (map.cell_bytes * most_cells < map.size) map.cell_bytes *= 2;
  map.data_bytes.resize(round_up(map.size, map.cell_bytes) / map.cell_bytes);
  view.tile({0, map.size}, [&map](const Piece& piece) {
    if (piece.state != BlockState::kData) return true;
    for (std::uint64_t cell = piece.range.begin / map.cell_bytes; cell * map.cell_bytes < piece.range.end;
         ++cell)
      map.data_bytes[cell] +=
          piece.range.clipped_to(Range::at(cell * map.cell_bytes, map.cell_bytes)).length();
    return true;
  });
  return map;
}

}  // namespace drover

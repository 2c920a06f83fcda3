// Sorts the splats of a row of tiles by depth, and lists those that reach each tile.
#include <algorithm>
#include <utility>

#include "kernels.h"
#include "simd.h"

namespace {

// A stable radix sort of (depth, member) pairs by their upper half. Positive floats order as integers.
void sort_by_depth(std::vector<uint64_t>& keys, std::vector<uint64_t>& spare) {
    uint32_t starts[4][256] = {};
    for (uint64_t key : keys)
        UNROLL for (int pass = 0; pass < 4; pass++) starts[pass][uint8_t(key >> (32 + 8 * pass))]++;
    spare.resize(keys.size());
    for (int pass = 0; pass < 4; pass++) {
        uint32_t total = 0;
        for (uint32_t& start : starts[pass]) total += std::exchange(start, total);
        for (uint64_t key : keys) spare[starts[pass][uint8_t(key >> (32 + 8 * pass))]++] = key;
        keys.swap(spare);
    }
}

// The tiles of a row that a splat's outline reaches: from `first` up to `end`.
struct Span { int32_t first, end; };

void find_spans(const TileRow& row, float top, int columns, Span* spans) {
    for (size_t start = 0; start < row.members.size(); start += LANES) {
        const size_t size = std::min<size_t>(LANES, row.members.size() - start);
        Floats fields[SPLAT_FIELDS];
        UNROLL for (size_t lane = 0; lane < LANES; lane++) {
            const float* splat = &row.members[start + std::min(lane, size - 1)]->x;
            UNROLL for (int i = 0; i < SPLAT_FIELDS; i += LANES) fields[i + lane] = load(splat + i);
        }
        UNROLL for (int i = 0; i < SPLAT_FIELDS; i += LANES) transpose<LANES>(fields + i);
        const Floats *centre = fields, *outline = fields + offsetof(Splat, slope) / sizeof(float);
        const Floats x = centre[0], y = centre[1], slope = outline[0], reach = outline[1], taper = outline[2], widest = outline[3];
        auto edge = [&](float side) {
            Floats dy = clamped(side * widest, top + 0.5f - y, top + TILE - 0.5f - y);
            return x + slope * dy + side * root(greater(reach - taper * dy * dy, all(0)));
        };
        auto tile_at = [&](Floats pixel) {
            return __builtin_convertvector(clamped(pixel / float(TILE), all(0), all(columns)), Ints);
        };
        Ints first = tile_at(edge(-1) + 0.5f), end = greater(tile_at(edge(1) + (TILE - 0.5f)), first);
        for (size_t lane = 0; lane < size; lane++) spans[start + lane] = {first[lane], end[lane]};
    }
}

}  // namespace

void bin_row(Workspace& work, int index) {
    struct Scratch {
        std::vector<uint64_t> keys, spare;
        std::vector<Span> spans;
        std::vector<uint32_t> cursors, pair_columns, pair_members;
    };
    thread_local Scratch scratch;
    auto& [keys, spare, spans, cursors, pair_columns, pair_members] = scratch;
    TileRow& row = work.rows[index];
    const int columns = work.view.columns();

    size_t count = 0;
    row.part_starts.clear();
    for (const Part& part : work.parts) row.part_starts.push_back(std::exchange(count, count + part.rows[index].size()));
    keys.resize(count), spans.resize(count), row.members.resize(count);
    size_t member = 0;
    for (const Part& part : work.parts)
        for (Part::Entry entry : part.rows[index]) {
            __builtin_prefetch(row.members[member] = &part.splats[entry.splat], 0, 2);
            keys[member] = uint64_t(entry.depth_bits) << 32 | member;
            member++;
        }
    find_spans(row, index * TILE, columns, spans.data());
    sort_by_depth(keys, spare);

    cursors.assign(columns + 1, 0);  // first the change in each tile's length from its left neighbour's
    for (Span span : spans) cursors[span.first]++, cursors[span.end]--;
    uint32_t length = 0, total = 0;
    for (uint32_t& cursor : cursors) length += std::exchange(cursor, total), total += length;
    row.tile_starts = cursors;
    row.lists.resize(total);
    // The pairs are laid out first, a whole vector at a time: a loop over each short span would be mispredicted.
    if (pair_columns.size() < total + LANES) pair_columns.resize(total + LANES), pair_members.resize(total + LANES);
    uint32_t *lists = row.lists.data(), *next = cursors.data(), *in_column = pair_columns.data(), *of_member = pair_members.data();
    Ints steps;
    UNROLL for (int lane = 0; lane < LANES; lane++) steps[lane] = lane;
    size_t pair = 0;
    for (uint64_t key : keys) {
        const Span span = spans[uint32_t(key)];
        int done = 0;
        do store(in_column + pair + done, span.first + done + steps), store(of_member + pair + done, int32_t(key) - Ints{});
        while ((done += LANES) < span.end - span.first);
        pair += span.end - span.first;
    }
    for (pair = 0; pair < total; pair++) lists[next[in_column[pair]]++] = of_member[pair];
}

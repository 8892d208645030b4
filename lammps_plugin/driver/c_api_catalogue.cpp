// The calls that look around atoms: keep in step with pyamd/engine/surroundings.py.
#include <cstdint>
#include <tuple>
#include <unordered_map>

#include "catalogue/shape.h"
#include "core/atom_grid.h"
#include "driver/c_api.h"

using namespace pyamd;

namespace {

struct Surroundings {
  AtomGrid grid;
  double radius, tolerance;
  std::vector<Shape> shapes;
  std::vector<int> labels;  // of each shape: only atoms with that label have it
  std::unordered_map<std::int64_t, std::size_t> likely;  // shapes, by signature

  Shape shape_of(int atom) const {
    std::vector<Vec3> vectors;
    for (const Neighbour &each : grid.around(grid.position(atom), radius + tolerance))
      if (each.distance > 1e-6 * radius) vectors.push_back(each.vector);
    return {std::move(vectors), radius, tolerance};
  }

  // A hash of the atom's type, and of how many atoms of each type lie within `shell`.
  int label_of(int atom, const std::int32_t *types, double shell) const {
    std::uint64_t sum = 0;
    if (shell > 0)
      for (const Neighbour &each : grid.around(grid.position(atom), shell)) {
        const std::uint64_t bits = 0x9E3779B97F4A7C15 * std::uint64_t(types[each.atom]);
        sum += bits * (bits >> 29);
      }
    return int(sum >> 34) + types[atom];
  }

  void add(Shape shape, int label) {
    shapes.push_back(std::move(shape));
    labels.push_back(label);
  }

  // A new shape is added. The rotation comes as a guess, and returns as that onto `own`.
  std::int32_t number_of(Shape own, int label, Rotation &rotation) {
    if (likely.size() > 1000000) likely.clear();
    std::size_t &number = likely[own.signature() ^ label];
    const auto onto = [&](std::size_t k) {
      return labels[k] == label ? shapes[k].rotation_onto(own, rotation) : std::nullopt;
    };
    auto found = number < shapes.size() ? onto(number) : std::nullopt;
    if (!found) number = 0;
    while (!found && number < shapes.size() && !(found = onto(number))) ++number;
    if (!found) add(std::move(own), label);
    rotation = found.value_or(Rotation{});
    return std::int32_t(number);
  }

  Shape shape_from(int count, const double *vectors) const {
    std::vector<Vec3> own(count);
    for (int k = 0; k < count; ++k) own[k] = Vec3::at(vectors + 3 * k);
    return {std::move(own), radius, tolerance};
  }
};

Rotation rotation_at(const double *p) { return {{Vec3::at(p), Vec3::at(p + 3), Vec3::at(p + 6)}}; }

void store(const Rotation &rotation, double *p) {
  for (int k = 0; k < 3; ++k) rotation.row[k].store(p + 3 * k);
}

}  // namespace

// `box` has the three edges and then the origin.
PYAMD_EXPORT int pyamd_surroundings_open(Surroundings **made, int atoms, const double *x,
                                         const double *box, const char *periodic, double radius,
                                         double tolerance) {
  return guarded([&] {
    Cell cell;
    for (int k = 0; k < 3; ++k)
      cell.edge[k] = Vec3::at(box + 3 * k), cell.periodic[k] = periodic[k];
    *made = new Surroundings{
        {cell, Vec3::at(box + 9), 0.7 * radius, x, atoms}, radius, tolerance, {}, {}, {}};
  });
}

PYAMD_EXPORT int pyamd_surroundings_close(Surroundings *all) { return delete all, 0; }

PYAMD_EXPORT int pyamd_surroundings_move(Surroundings *all, int count, const std::int64_t *atoms,
                                         const double *x) {
  for (int k = 0; k < count; ++k) all->grid.move(int(atoms[k]), Vec3::at(x + 3 * atoms[k]));
  return 0;
}

// Each atom within the radius of any of the points, once, with its vector from the nearest of
// them. The nearest come first. The arrays have room for all atoms.
PYAMD_EXPORT int pyamd_surroundings_near(Surroundings *all, int points, const double *x,
                                         double radius, int *count, std::int64_t *atoms,
                                         double *vectors) {
  return guarded([&] {
    std::vector<Neighbour> found;
    for (int k = 0; k < points; ++k)
      all->grid.each_within(Vec3::at(x + 3 * k), radius,
                            [&](int atom, Vec3 to) { found.push_back({atom, to, square(to)}); });
    using N = const Neighbour &;
    std::sort(found.begin(), found.end(),
              [](N a, N b) { return std::tie(a.atom, a.distance) < std::tie(b.atom, b.distance); });
    found.erase(std::unique(found.begin(), found.end(), [](N a, N b) { return a.atom == b.atom; }),
                found.end());
    std::stable_sort(found.begin(), found.end(), [](N a, N b) { return a.distance < b.distance; });
    *count = int(found.size());
    for (N each : found) *atoms++ = each.atom, each.vector.store(vectors), vectors += 3;
  });
}

// The atom at each point, which is given from the centre atom before the rotation; or -1.
PYAMD_EXPORT int pyamd_surroundings_locate(Surroundings *all, int centre, const double *rotation,
                                           int count, const float *points, double reach,
                                           std::int64_t *atoms) {
  const Rotation turn = rotation_at(rotation);
  for (int k = 0; k < count; ++k, points += 3) {
    const Vec3 point = all->grid.position(centre) + turn({points[0], points[1], points[2]});
    atoms[k] = all->grid.nearest(point, reach).atom;
  }
  return 0;
}

// Improves the rotation, and gives the largest and the root-mean-square miss of the points. They
// are infinite unless each point has an atom of its colour, and no other is within the radius.
PYAMD_EXPORT int pyamd_surroundings_fit(Surroundings *all, int centre, double *rotation, int count,
                                        const float *points, const std::int32_t *wanted,
                                        const std::int32_t *colours, double radius, double reach,
                                        double *misses) {
  return guarded([&] {
    misses[0] = misses[1] = INFINITY;
    const Rotation guess = rotation_at(rotation);
    const Vec3 middle = all->grid.position(centre);
    std::vector<Vec3> from(count), to(count);
    std::vector<int> met(count);
    Vec3 mean_from, mean_to;
    for (int k = 0; k < count; ++k, points += 3) {
      from[k] = {points[0], points[1], points[2]};
      const Neighbour found = all->grid.nearest(middle + guess(from[k]), reach);
      if (found.atom < 0 || colours[found.atom] != wanted[k]) return;
      to[k] = guess(from[k]) + found.vector, met[k] = found.atom;
      mean_from = mean_from + (1.0 / count) * from[k], mean_to = mean_to + (1.0 / count) * to[k];
    }
    RotationFit fit(guess, 1e-3 * reach * reach);
    for (int k = 0; k < count; ++k) fit.add(from[k] - mean_from, to[k] - mean_to);
    const Rotation turn = fit.best();
    double largest = 0, sum = 0;
    for (int k = 0; k < count; ++k) {
      const double miss = square(to[k] - mean_to - turn(from[k] - mean_from));
      largest = std::max(largest, miss), sum += miss;
    }
    std::sort(met.begin(), met.end());
    bool has_other = false;
    all->grid.each_within(middle, radius, [&](int atom, Vec3) {
      has_other |= !std::binary_search(met.begin(), met.end(), atom);
    });
    if (has_other) return;
    store(turn, rotation);
    misses[0] = std::sqrt(largest), misses[1] = std::sqrt(sum / count);
  });
}

// Gives each of the atoms a shape that it has, and the rotation of that shape onto it. An
// atom with a new shape adds it. `types`, `shapes` and `rotations` are those of all atoms.
PYAMD_EXPORT int pyamd_surroundings_classify(Surroundings *all, int count,
                                             const std::int64_t *atoms, const std::int32_t *types,
                                             double shell, std::int32_t *shapes, double *rotations,
                                             int *known) {
  return guarded([&] {
    for (const std::int64_t *atom = atoms; atom < atoms + count; ++atom) {
      Rotation rotation = rotation_at(rotations + 9 * *atom);
      shapes[*atom] = all->number_of(all->shape_of(int(*atom)),
                                     all->label_of(int(*atom), types, shell), rotation);
      store(rotation, rotations + 9 * *atom);
    }
    *known = int(all->shapes.size());
  });
}

PYAMD_EXPORT int pyamd_surroundings_add_shape(Surroundings *all, int count, const double *vectors,
                                              int label) {
  return guarded([&] { all->add(all->shape_from(count, vectors), label); });
}

// The same as for an atom, for its vectors alone.
PYAMD_EXPORT int pyamd_surroundings_match(Surroundings *all, int count, const double *vectors,
                                          int label, int *number, double *rotation) {
  return guarded([&] {
    Rotation found;
    *number = all->number_of(all->shape_from(count, vectors), label, found);
    store(found, rotation);
  });
}

// `counts` comes with the room in the arrays, and returns what was put there, and the label.
PYAMD_EXPORT int pyamd_surroundings_shape(Surroundings *all, int number, int *counts,
                                          double *vectors, double *symmetries) {
  return guarded([&] {
    const Shape &shape = all->shapes.at(number);
    const std::vector<Rotation> rotations = shape.symmetries();
    counts[0] = std::min(counts[0], int(shape.vectors().size()));
    counts[1] = std::min(counts[1], int(rotations.size()));
    counts[2] = all->labels[number];
    for (int k = 0; k < counts[0]; ++k) shape.vectors()[k].store(vectors + 3 * k);
    for (int k = 0; k < counts[1]; ++k) store(rotations[k], symmetries + 9 * k);
  });
}

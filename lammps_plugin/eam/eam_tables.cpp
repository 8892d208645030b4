#include "eam/eam_tables.h"

#include <stdexcept>

namespace pyamd {
namespace {

constexpr double most_table_values = 5e8;

// The slopes at the knots are LAMMPS's choice: five-point differences, fewer near the ends.
double slope_at(const Vector &y, int k) {
  const int last = int(y.size()) - 1;
  if (k == 0) return y[1] - y[0];
  if (k == last) return y[last] - y[last - 1];
  if (k == 1 || k == last - 1) return 0.5 * (y[k + 1] - y[k - 1]);
  return ((y[k - 2] - y[k + 2]) + 8 * (y[k + 1] - y[k - 1])) / 12;
}

void write_cubics(const Vector &y, int intervals, double *rows, int stride) {
  for (int k = 0; k < intervals; ++k, rows += stride)
    write_cubic(y[k], y[k + 1], slope_at(y, k), slope_at(y, k + 1), rows);
}

// Four-point Lagrange interpolation, constant beyond the last point.
Vector resample(const Vector &y, double spacing, int points, double new_spacing) {
  Vector result(points);
  for (int m = 0; m < points; ++m) {
    const double place = m * new_spacing / spacing;
    const int k = int(std::clamp(place, 1.0, double(y.size() - 3)));
    const double t = std::min(place - k, 2.0);
    result[m] = (t + 1) * (t - 2) * ((t - 1) * y[k] - t * y[k + 1]) / 2 +
                t * (t - 1) * ((t + 1) * y[k + 2] - (t - 2) * y[k - 1]) / 6;
  }
  return result;
}

}  // namespace

EamFile merge_funcfl(const std::vector<const EamFile *> &files, double &rho_end) {
  // Hartree times Bohr radius in eV Angstrom, to the digits that the format defines.
  constexpr double coulomb = 27.2 * 0.529;
  EamFile merged{};
  double r_end = rho_end = 0;
  for (const EamFile *file : files) {
    merged.dr = std::max(merged.dr, file->dr);
    merged.drho = std::max(merged.drho, file->drho);
    merged.cutoff = std::max(merged.cutoff, file->cutoff);
    r_end = std::max(r_end, double(file->elements[0].pair[0].size() - 1) * file->dr);
    rho_end = std::max(rho_end, double(file->elements[0].embedding.size() - 1) * file->drho);
  }
  const int distances = int(std::lround(r_end / merged.dr));
  const int densities = int(std::lround(rho_end / merged.drho));
  std::vector<Vector> charges;
  for (const EamFile *file : files) {
    const EamElement &source = file->elements[0];
    EamElement &element = merged.elements.emplace_back();
    element.embedding = resample(source.embedding, file->drho, densities, merged.drho);
    element.density = {resample(source.density[0], file->dr, distances, merged.dr)};
    charges.push_back(resample(source.pair[0], file->dr, distances, merged.dr));
    for (Vector product : charges) {
      for (int m = 0; m < distances; ++m) product[m] *= coulomb * charges.back()[m];
      element.pair.push_back(std::move(product));
    }
  }
  return merged;
}

EamTables::EamTables(const EamFile &file, const std::vector<int> &element_of_type, double end)
    : cutoff(file.cutoff),
      per_dr(1 / file.dr),
      per_drho(1 / file.drho),
      rho_end(end),
      types_(int(element_of_type.size())) {
  std::vector<int> used;
  for (int element : element_of_type)
    if (element >= 0 && std::find(used.begin(), used.end(), element) == used.end())
      used.push_back(element);
  species_ = int(used.size());
  const double intervals = double(file.elements[0].density[0].size() - 1);
  last_radial = int(std::min(intervals - 1, std::ceil(cutoff * per_dr)));
  last_embedding = int(file.elements[0].embedding.size()) - 2;
  const int radial_size = 8 * (last_radial + 2), embedding_size = 4 * (last_embedding + 1);
  if ((double(radial_size) * species_ + embedding_size) * (species_ + 1) > most_table_values)
    throw std::runtime_error("the EAM tables would take more than 4 GB");

  radial.assign(std::size_t(radial_size) * species_ * species_, 0.0);
  // The first embedding table stays zero, for the types that have no element.
  embedding.assign(std::size_t(embedding_size) * (species_ + 1), 0.0);
  for (int a = 0; a < species_; ++a) {
    write_cubics(file.elements[used[a]].embedding, last_embedding + 1,
                 &embedding[embedding_size * (a + 1)], 4);
    for (int b = 0; b < species_; ++b) {
      const std::vector<Vector> &given = file.elements[used[b]].density;
      const auto [low, high] = std::minmax(used[a], used[b]);
      double *rows = &radial[radial_size * (a * species_ + b) + 8];
      write_cubics(given[given.size() > 1 ? used[a] : 0], last_radial + 1, rows, 8);
      write_cubics(file.elements[high].pair[low], last_radial + 1, rows + 4, 8);
    }
  }

  const auto species = [&](int type) {
    return int(std::find(used.begin(), used.end(), element_of_type[type]) - used.begin());
  };
  radial_start_.assign(types_ * types_, 0);
  embedding_start_.assign(types_, 0);
  for (int a = 0; a < types_; ++a) {
    if (element_of_type[a] < 0) continue;
    embedding_start_[a] = embedding_size * (species(a) + 1);
    for (int b = 0; b < types_; ++b)
      if (element_of_type[b] >= 0)
        radial_start_[a * types_ + b] = radial_size * (species(a) * species_ + species(b));
  }
}

}  // namespace pyamd

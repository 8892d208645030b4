#include "eam/smooth_ends.h"

#include "core/bias_forms.h"

namespace pyamd {

static constexpr double share_of_cutoff = 0.06;
static constexpr int fewest_smoothed = 12;

SmoothEnds::SmoothEnds(const EamTables &tables) {
  const std::size_t table_size = 8 * (tables.last_radial + 2);
  for (std::size_t table = 0; table < tables.radial.size(); table += table_size)
    for (int curve : {0, 4}) add_curve(tables, table + 8 + curve);
}

void SmoothEnds::add_curve(const EamTables &tables, std::size_t start) {
  const auto row = [&](int knot) { return &tables.radial[start + 8 * knot]; };
  int end = std::min(tables.last_radial, int(tables.cutoff * tables.per_dr + 1e-6));
  while (end > 0 && std::fabs(row(end - 1)[0] - row(end)[0]) <= 1e-15) --end;
  const int width = std::max(fewest_smoothed, int(share_of_cutoff * end)), first = end - width;
  if (first < width) return;

  // The last two knots' slopes are averages over the kink, so the end's is extrapolated.
  double steepest = 0;
  for (int knot = first; knot < end; ++knot) steepest = std::max(steepest, std::fabs(row(knot)[1]));
  if (std::fabs(2 * row(end - 3)[1] - row(end - 6)[1]) <= 0.05 * steepest) return;

  // A quintic that joins the curve up to its second derivative, and ends flat at the same value.
  const double last = row(end)[0], value = row(first)[0] - last, slope = row(first)[1] * width,
               curvature = 2 * row(first)[2] * width * width;
  const double linear = slope + 3 * value, quadratic = curvature / 2 + 3 * slope + 6 * value;
  const auto quintic = [&](int knot) {
    const double t = std::min(1.0, double(knot - first) / width), rest = 1 - t;
    const double factor = value + t * (linear + t * quadratic);
    return ValueAndSlope{last + rest * rest * rest * factor,
                         rest * rest * (rest * (linear + 2 * t * quadratic) - 3 * factor) / width};
  };
  for (int knot = first; knot <= tables.last_radial; ++knot) {
    const ValueAndSlope left = quintic(knot), right = quintic(knot + 1);
    rows_.push_back({start + 8 * knot, {}});
    write_cubic(left.value, right.value, left.slope, right.slope, rows_.back().cubic);
  }
}

void SmoothEnds::swap_with(EamTables &tables) {
  for (Row &row : rows_) std::swap_ranges(row.cubic, row.cubic + 4, &tables.radial[row.place]);
}

}  // namespace pyamd

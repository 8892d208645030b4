#include "eam/eam_file.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <stdexcept>

namespace pyamd {
namespace {

constexpr int fewest_points = 6, most_points = 2'000'000, most_elements = 120;

// As in LAMMPS, every curve and header starts on a new line, and '#' starts a comment.
class Reader {
 public:
  Reader(std::string_view text, const std::string &name) : text_(text), name_(name) {}

  [[noreturn]] void fail(const std::string &why) const {
    throw std::runtime_error("EAM file " + name_ + ", line " + std::to_string(line_number_) + ": " +
                             why);
  }

  void skip_title() { next_line("the title"); }
  void start_line() { line_ = {}; }

  bool more_on_line() {
    line_.remove_prefix(std::min(line_.find_first_not_of(blanks), line_.size()));
    return !line_.empty();
  }

  std::string word(const std::string &what) {
    while (!more_on_line()) next_line(what);
    const std::string_view found = line_.substr(0, line_.find_first_of(blanks));
    line_.remove_prefix(found.size());
    return std::string(found);
  }

  double number(const std::string &what) {
    const std::string written = word(what);
    std::string digits = written;
    std::replace_if(digits.begin(), digits.end(), [](char c) { return c == 'D' || c == 'd'; }, 'e');
    char *end = nullptr;
    const double value = std::strtod(digits.c_str(), &end);
    if (end != digits.c_str() + digits.size() || !std::isfinite(value))
      fail("expected a number for " + what + ", found '" + printable(written) + "'");
    return value;
  }

  double positive(const std::string &what) {
    const double value = number(what);
    if (value < 1e-30 || value > 1e30) fail(what + " must be positive and of a physical size");
    return value;
  }

  int count(const std::string &what, int least, int most) {
    const double value = number(what);
    if (value < least || value > most || value != std::floor(value))
      fail(what + " must be a whole number from " + std::to_string(least) + " to " +
           std::to_string(most));
    return int(value);
  }

  Vector curve(int points, const std::string &what) {
    start_line();
    Vector values;  // not reserved: a false count must not claim memory
    while (int(values.size()) < points) values.push_back(number(what));
    return values;
  }

  static std::string printable(std::string text) {
    text.resize(std::min<std::size_t>(text.size(), 40));
    std::replace_if(text.begin(), text.end(), [](char c) { return c < ' ' || c > '~'; }, '?');
    return text;
  }

 private:
  void next_line(const std::string &what) {
    if (text_.empty()) fail("the file ends in " + what + "; it is truncated or of another format");
    line_ = text_.substr(0, text_.find('\n'));
    text_.remove_prefix(std::min(line_.size() + 1, text_.size()));
    line_ = line_.substr(0, line_.find('#'));
    ++line_number_;
  }

  static constexpr const char *blanks = " \t\r\f\v";
  std::string_view text_, line_;
  const std::string &name_;
  long line_number_ = 0;
};

struct Sizes {
  int densities, distances;
};

Sizes read_grid(Reader &reader, EamFile &file) {
  reader.start_line();
  Sizes sizes;
  sizes.densities = reader.count("Nrho", fewest_points, most_points);
  file.drho = reader.positive("drho");
  sizes.distances = reader.count("Nr", fewest_points, most_points);
  file.dr = reader.positive("dr");
  file.cutoff = reader.positive("the cutoff");
  return sizes;
}

double read_mass(Reader &reader) {
  reader.start_line();
  reader.count("the atomic number", -1000, 1000);
  return reader.positive("the mass");
}

EamFile read_funcfl(Reader &reader) {
  EamFile file;
  EamElement &element = file.elements.emplace_back();
  reader.skip_title();
  element.mass = read_mass(reader);
  const Sizes sizes = read_grid(reader, file);
  element.embedding = reader.curve(sizes.densities, "the embedding energy");
  element.pair = {reader.curve(sizes.distances, "the effective charge")};
  element.density = {reader.curve(sizes.distances, "the density")};
  return file;
}

EamFile read_alloy(Reader &reader, bool density_per_receiver) {
  EamFile file;
  for (int line = 0; line < 3; ++line) reader.skip_title();
  reader.start_line();
  const int count = reader.count("the number of elements", 1, most_elements);
  while (reader.more_on_line() && int(file.elements.size()) <= count)
    file.elements.emplace_back().name = reader.word("an element");
  if (int(file.elements.size()) != count)
    reader.fail("expected the names of " + std::to_string(count) + " elements");
  const Sizes sizes = read_grid(reader, file);
  for (EamElement &element : file.elements) {
    const std::string name = Reader::printable(element.name);
    element.mass = read_mass(reader);
    element.embedding = reader.curve(sizes.densities, "the embedding energy of " + name);
    for (int k = 0; k < (density_per_receiver ? count : 1); ++k)
      element.density.push_back(reader.curve(sizes.distances, "the density of " + name));
  }
  for (int a = 0; a < count; ++a)
    for (int b = 0; b <= a; ++b)
      file.elements[a].pair.push_back(reader.curve(
          sizes.distances, "the pair energy of " + Reader::printable(file.elements[a].name + "-" +
                                                                     file.elements[b].name)));
  return file;
}

}  // namespace

EamFile parse_eam(std::string_view text, EamFormat format, const std::string &file_name) {
  Reader reader(text, file_name);
  return format == EamFormat::funcfl ? read_funcfl(reader)
                                     : read_alloy(reader, format == EamFormat::fs);
}

void scale_energies(EamFile &file, EamFormat format, double factor) {
  for (EamElement &element : file.elements) {
    scale(element.embedding, factor);
    for (Vector &curve : element.pair)
      scale(curve, format == EamFormat::funcfl ? std::sqrt(factor) : factor);
  }
}

}  // namespace pyamd

#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/fields.hpp"
#include "specsync/detail/io/tags.hpp"
#include "specsync/types.hpp"

namespace specsync::detail {

enum class LineKind { blank, stray_numbers, unknown_tag, unreadable, known_tag };

/// Which tags a scan knows.
enum class Vocabulary { poses, whole };

/// One line, or an edge together with the lines that continue it.
struct Record {
  LineKind kind = LineKind::blank;
  std::size_t line = 0;
  std::string_view source;
  std::string_view word;  ///< the first field
  const Tag* tag = nullptr;
  std::vector<Id> ids;
  bool negative_id = false;
  std::array<double, 43> numbers{};  ///< room for a quaternion pose and a 6 x 6 matrix
  int count = 0;                     ///< of the numbers, even those beyond the room
  std::string fault;                 ///< why it is unreadable
  bool plain = true;                 ///< spelled the way g2o needs it
  std::optional<int> link_type;      ///< RTAB-Map's, after the information
  std::string_view annotation;       ///< MRPT's, after a vertex; from the blank before its bar on

  bool is(Role role) const { return kind == LineKind::known_tag && tag->role == role; }
  int noise_fields() const { return count - tag->pose_fields(); }
  const double* noise() const { return numbers.data() + tag->pose_fields(); }
};

/// is_plain() for the lines of one text. It tests long stretches, which is quicker than line by
/// line.
class Plainness {
 public:
  explicit Plainness(std::string_view text) : text_(text), stretch_(text.substr(0, 0)) {}

  bool holds_for(std::string_view line) {
    if (line.data() < stretch_.data() ||
        line.data() + line.size() > stretch_.data() + stretch_.size()) {
      constexpr std::size_t page = 4096;  // many lines share one test, and stay in the cache
      stretch_ = text_.substr(line.data() - text_.data(), std::max(line.size(), page));
      stretch_is_plain_ = is_plain(stretch_);
    }
    return stretch_is_plain_ || is_plain(line);
  }

 private:
  std::string_view text_;
  std::string_view stretch_;
  bool stretch_is_plain_ = false;
};

/// Splits decoded text into records, and refuses those that are malformed.
class RecordScanner {
 public:
  RecordScanner(const std::string& text, const std::string& name,
                Vocabulary vocabulary = Vocabulary::poses)
      : text_(text), rest_(text), name_(name), vocabulary_(vocabulary) {}

  const Record& record() const { return record_; }

  /// False at the end of the text.
  bool next() {
    if (rest_.empty()) return false;
    record_.plain = true;
    record_.source = take_line();
    record_.line = line_;
    FieldCursor fields = fields_of(record_.source, first_line_);
    record_.word = fields.word();
    record_.tag = find_tag(record_.word);
    record_.link_type.reset();
    record_.annotation = {};
    if (record_.tag != nullptr && record_.tag->role == Role::vertex) cut_annotation(fields);
    if (record_.tag != nullptr &&
        (record_.tag->is_of_poses() || vocabulary_ == Vocabulary::whole)) {
      record_.kind = LineKind::known_tag;
      record_.plain = record_.plain && record_.word == record_.tag->name;
      record_.tag->is_of_poses() ? parse_known(fields) : parse_leniently(fields);
    } else if (record_.word.empty()) {
      record_.kind = LineKind::blank;
    } else {
      record_.kind = parse_number(record_.word) ? LineKind::stray_numbers : LineKind::unknown_tag;
    }
    return true;
  }

 private:
  template <class... Parts>
  [[noreturn]] void refuse(const Parts&... cause) const {
    if (record_.tag != nullptr && !record_.tag->is_of_poses()) throw InputError(text(cause...));
    refuse_line(name_, line_, cause...);
  }

  /// Other programs use some of these tags in ways of their own, so a misfit does not end the
  /// reading.
  void parse_leniently(FieldCursor& fields) try {
    parse_known(fields);
  } catch (const InputError& error) {
    record_.kind = LineKind::unreadable;
    record_.fault = error.what();
  }

  std::string_view take_line() {
    std::string_view line = rest_.substr(0, rest_.find('\n'));
    rest_.remove_prefix(std::min(rest_.size(), line.size() + 1));
    ++line_;
    if (line.size() > max_line_bytes) refuse_long_line(name_, line_);
    if (!line.empty() && line.back() == '\r') line.remove_suffix(1);
    return line;
  }

  FieldCursor fields_of(std::string_view line, PlainLine& storage) {
    storage.ambiguous_comma = false;
    if (plainness_.holds_for(line)) return FieldCursor(line);
    storage = make_plain(line);
    record_.plain = record_.plain && is_plain(line.substr(0, line.find('#')));
    return FieldCursor(storage.text);
  }

  void cut_annotation(FieldCursor& fields) {
    if (record_.source.find('|') == std::string_view::npos) return;
    const std::string_view line = record_.source.substr(0, record_.source.find('#'));
    const std::size_t bar = line.find('|');
    if (bar == std::string_view::npos || !is_blank(line[bar - 1])) return;
    record_.annotation = line.substr(bar - 1);
    fields = fields_of(line.substr(0, bar - 1), first_line_);
    record_.word = fields.word();
    record_.plain = false;
  }

  /// Takes a last column for RTAB-Map's link type. Unless most pose edges have one, it is a fault.
  void cut_link_type(const Tag* named) {
    constexpr double highest_type = 99;
    const Tag* tag = tag_taking(named, record_.count - 1);
    if (tag == nullptr || tag->layout == Layout::euler || tag->freedom() == 0 ||
        record_.count - 1 != tag->pose_fields() + tag->triangle_fields()) {
      return;
    }
    const double type = record_.numbers[record_.count - 1];
    if (type < 0 || type > highest_type || type != std::floor(type) || !has_link_types()) return;
    record_.link_type = static_cast<int>(type);
    record_.tag = tag;
    --record_.count;
  }

  bool has_link_types() {
    if (has_link_types_) return *has_link_types_;
    RecordScanner trial(text_, name_);
    trial.has_link_types_ = true;
    long long lead = 0;
    while (trial.next()) {
      if (trial.record_.is(Role::edge)) lead += trial.record_.link_type ? 1 : -1;
    }
    return has_link_types_.emplace(lead > 0);
  }

  void parse_known(FieldCursor& fields) {
    const Tag* named = record_.tag;
    record_.ids.clear();
    record_.negative_id = false;
    record_.count = 0;
    if (named->role == Role::fix) {
      while (!fields.done()) parse_id(fields.word());
      return;
    }
    for (int k = 0; k < named->id_fields() && !fields.done(); ++k) parse_id(fields.word());
    if (named->dialect == Dialect::max_mixture) fields.word();
    parse_numbers(fields, first_line_);
    record_.tag = tag_taking(named, record_.count);
    const bool has_ids = static_cast<int>(record_.ids.size()) == named->id_fields();
    if (named->role == Role::edge && has_ids &&
        (record_.tag == nullptr || record_.noise_fields() == 0)) {
      join_continuation(named);
    }
    if (named->measures() && line_ == record_.line) cut_link_type(named);
    if (record_.tag != nullptr) return;
    record_.tag = named;
    const int bare = named->id_fields() + named->pose_fields();
    refuse(named->name, " has ", record_.ids.size() + record_.count, " fields, but takes ", bare,
           named->measures()
               ? text(", or ", bare + named->triangle_fields(), " with its information")
               : "");
  }

  void parse_id(std::string_view field) {
    const auto number = parse_whole(field.substr(field[0] == '-' || field[0] == '+' ? 1 : 0));
    if (!number) refuse("the id '", excerpt(field), "' is not a whole number from 0 to 2^64 - 1");
    const Id id = number->value;
    record_.plain = record_.plain && !number->has_point;
    if (field[0] == '-' && id != 0) {
      // Only a vertex's id matters: an unassigned switch leaves the edge usable.
      record_.negative_id = record_.negative_id ||
                            static_cast<int>(record_.ids.size()) < record_.tag->vertex_fields();
      if (record_.tag->role == Role::fix) return;
    }
    record_.ids.push_back(id);
  }

  void parse_numbers(FieldCursor& fields, const PlainLine& line) try {
    if (line.ambiguous_comma) throw InputError(ambiguous_comma_fault);
    while (!fields.done()) {
      const double value = next_number(fields);
      if (record_.count < static_cast<int>(record_.numbers.size())) {
        record_.numbers[record_.count] = value;
      }
      ++record_.count;
    }
  } catch (const InputError& cause) {
    refuse(cause.what());
  }

  /// Joins as many of the following lines of numbers as make a whole record, perhaps none.
  void join_continuation(const Tag* named) {
    struct Position {
      std::string_view rest;
      std::size_t line;
      int count;
    };
    Position whole{rest_, line_, record_.count};
    const bool plain = record_.plain;
    PlainLine storage;
    while (!rest_.empty() && record_.count < static_cast<int>(record_.numbers.size())) {
      const std::string_view line = take_line();
      FieldCursor fields = fields_of(line, storage);
      if (fields.done()) continue;
      if (!parse_number(FieldCursor(fields).word())) break;
      parse_numbers(fields, storage);
      const Tag* tag = tag_taking(named, record_.count);
      if (tag == nullptr || (record_.tag != nullptr && tag != record_.tag)) continue;
      whole = {rest_, line_, record_.count};
      record_.tag = tag;
      const char* start = record_.source.data();
      record_.source = {start, static_cast<std::size_t>(line.data() + line.size() - start)};
    }
    rest_ = whole.rest;
    line_ = whole.line;
    record_.count = whole.count;
    record_.plain = plain && line_ == record_.line;
  }

  const std::string& text_;
  std::string_view rest_;
  const std::string& name_;
  Vocabulary vocabulary_;
  Plainness plainness_{rest_};
  std::size_t line_ = 0;
  PlainLine first_line_;
  std::optional<bool> has_link_types_;  ///< decided on first need
  Record record_;
};

}  // namespace specsync::detail

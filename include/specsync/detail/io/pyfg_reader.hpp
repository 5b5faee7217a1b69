#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/record_scanner.hpp"
#include "specsync/detail/io/records.hpp"

// PyFactorGraph's text. Its records are like g2o's, but have a time, names and covariances.

namespace specsync::detail {

struct PyfgTag {
  std::string_view name;
  std::string_view in_g2o;  ///< for a range, the ends decide
  Role role;
  int names;
  int numbers;
  int dimension;            ///< 0 if it may be either
  bool has_offset = false;  ///< in g2o

  bool has_time() const { return role != Role::landmark; }
};

inline constexpr std::array pyfg_tags{
    PyfgTag{"EDGE_SE2", "EDGE_SE2", Role::edge, 2, 3 + 6, 2},
    PyfgTag{"EDGE_SE3:QUAT", "EDGE_SE3:QUAT", Role::edge, 2, 7 + 21, 3},
    PyfgTag{"EDGE_RANGE", "", Role::range, 2, 1 + 1, 0},
    PyfgTag{"VERTEX_SE2", "VERTEX_SE2", Role::vertex, 1, 3, 2},
    PyfgTag{"VERTEX_SE3:QUAT", "VERTEX_SE3:QUAT", Role::vertex, 1, 7, 3},
    PyfgTag{"VERTEX_XY", "VERTEX_XY", Role::landmark, 1, 2, 2},
    PyfgTag{"VERTEX_XYZ", "VERTEX_TRACKXYZ", Role::landmark, 1, 3, 3},
    PyfgTag{"EDGE_SE2_XY", "EDGE_SE2_XY", Role::observation, 2, 2 + 3, 2},
    PyfgTag{"EDGE_SE3_XYZ", "EDGE_SE3_TRACKXYZ", Role::observation, 2, 3 + 6, 3, true},
    PyfgTag{"VERTEX_SE2:PRIOR", "EDGE_PRIOR_SE2", Role::observation, 1, 3 + 6, 2},
    PyfgTag{"VERTEX_SE3:QUAT:PRIOR", "EDGE_SE3_PRIOR", Role::observation, 1, 7 + 21, 3, true},
    PyfgTag{"VERTEX_XY:PRIOR", "EDGE_PRIOR_XY", Role::observation, 1, 2 + 3, 2},
    PyfgTag{"VERTEX_XYZ:PRIOR", "EDGE_POINTXYZ_PRIOR", Role::observation, 1, 3 + 6, 3},
};

/// Of a name such as A12.
inline std::optional<Id> symbol_of(std::string_view name) {
  const bool has_letter =
      name.size() > 1 && ((name[0] >= 'A' && name[0] <= 'Z') || (name[0] >= 'a' && name[0] <= 'z'));
  const auto number = has_letter ? parse_whole(name.substr(1)) : std::nullopt;
  if (!number || number->has_point || number->value >> symbol_shift != 0) return std::nullopt;
  return static_cast<Id>(name[0]) << symbol_shift | number->value;
}

inline char letter_of(Id symbol) { return static_cast<char>(symbol >> symbol_shift); }

/// Goes through a text line by line.
class PyfgScanner {
 public:
  PyfgScanner(std::string_view text, const std::string& name) : rest_(text), name_(name) {}

  std::size_t line = 0;
  std::string_view source;
  const PyfgTag* tag = nullptr;          ///< null on any other line
  std::vector<std::string_view> fields;  ///< with the tag

  /// False at the end of the text.
  bool next() {
    if (rest_.empty()) return false;
    source = rest_.substr(0, rest_.find('\n'));
    rest_.remove_prefix(std::min(rest_.size(), source.size() + 1));
    if (++line; source.size() > max_line_bytes) refuse_long_line(name_, line);
    if (!source.empty() && source.back() == '\r') source.remove_suffix(1);
    const bool is_as_it_is = plainness_.holds_for(source);
    plain_ = is_as_it_is ? PlainLine{} : make_plain(source);
    fields.clear();
    for (FieldCursor cursor(is_as_it_is ? source : plain_.text); !cursor.done();) {
      fields.push_back(cursor.word());
    }
    tag = nullptr;
    for (const PyfgTag& each : pyfg_tags) {
      if (!fields.empty() && is_spelled(each.name, fields[0])) tag = &each;
    }
    return true;
  }

  bool is_g2o() const { return !fields.empty() && find_tag(fields[0]) != nullptr; }
  std::size_t first_name() const { return tag->has_time() ? 2 : 1; }
  std::size_t first_number() const { return first_name() + tag->names; }

  /// Throws FileError unless the record has its fields, and a time.
  void require_whole() const {
    if (plain_.ambiguous_comma) refuse_line(name_, line, ambiguous_comma_fault);
    if (const std::size_t count = first_number() + tag->numbers; fields.size() != count) {
      refuse_line(name_, line, "PyFactorGraph's ", tag->name, " has ", fields.size() - 1,
                  " fields, but takes ", count - 1);
    }
    const std::optional<double> time = tag->has_time() ? parse_number(fields[1]) : 0;
    if (time && is_finite(*time)) return;
    refuse_line(name_, line, "the time '", excerpt(fields[1]), "' is not a finite number");
  }

  Id id(int end) const {
    const std::string_view field = fields[first_name() + end];
    if (const std::optional<Id> symbol = symbol_of(field)) return *symbol;
    refuse_line(name_, line, "the name '", excerpt(field),
                "' is not a letter and a whole number below 2^56");
  }

  std::string_view comment() const {
    return source.substr(std::min(source.size(), source.find('#')));
  }

 private:
  std::string_view rest_;
  const std::string& name_;
  Plainness plainness_{rest_};
  PlainLine plain_;
};

/// By its first record.
inline bool is_pyfg(std::string_view text, const std::string& name) {
  for (PyfgScanner scanner(text, name); scanner.next();) {
    if (scanner.tag != nullptr) {
      return scanner.first_name() < scanner.fields.size() &&
             symbol_of(scanner.fields[scanner.first_name()]);
    }
    if (scanner.is_g2o()) break;
  }
  return false;
}

/// Turns it into g2o's records line for line. They still have covariances.
class PyfgConverter {
 public:
  SPECSYNC_DETAIL_COLD PyfgConverter(std::string_view text, const std::string& name) : name_(name) {
    for (PyfgScanner scanner(text, name); scanner.next();) {
      if (scanner.tag != nullptr) {
        survey(scanner);
      } else if (scanner.is_g2o()) {
        refuse_line(name, scanner.line, scanner.fields[0],
                    " is no record of PyFactorGraph's, as those before it are");
      }
    }
    for (PyfgScanner scanner(text, name); scanner.next(); records += '\n') {
      scanner.tag != nullptr ? convert(scanner) : void(records += scanner.source);
    }
    if (needs_offset_) append_mount<3>(records, 0, Pose<3>::Identity());
  }

  std::string records;

 private:
  void survey(const PyfgScanner& record) {
    record.require_whole();
    const PyfgTag& tag = *record.tag;
    if (dimension_ == 0) dimension_ = tag.dimension;
    if (tag.dimension != 0 && tag.dimension != dimension_) {
      refuse_line(name_, record.line, tag.name, " is a ", tag.dimension,
                  "D record, but those before it are ", dimension_, "D");
    }
    if (tag.role == Role::landmark) landmarks_.insert(record.id(0));
    if (tag.role == Role::vertex && letter_of(record.id(0)) == 'L') has_robot_l_ = true;
    needs_offset_ = needs_offset_ || tag.has_offset;
  }

  /// PyFactorGraph keeps that letter for them.
  bool is_landmark(Id id) const {
    return landmarks_.count(id) > 0 || (letter_of(id) == 'L' && !has_robot_l_);
  }

  void convert(const PyfgScanner& record) {
    const PyfgTag& tag = *record.tag;
    std::array<Id, 2> ids{record.id(0), record.id(tag.names - 1)};
    records += tag.in_g2o;
    if (tag.role == Role::range) {
      if (is_landmark(ids[0])) std::swap(ids[0], ids[1]);
      // No record holds one between two landmarks, so the reader skips it and says so.
      if (is_landmark(ids[0])) return void(records += record.source);
      const char* point = dimension_ == 3 ? "_XYZ" : "_XY";
      records += text("EDGE_RANGE_SE", std::max(dimension_, 2), is_landmark(ids[1]) ? point : "");
    }
    for (int k = 0; k < tag.names; ++k) append_field(records, ids[k]);
    if (tag.has_offset) records += " 0";
    for (std::size_t k = record.first_number(); k < record.fields.size(); ++k) {
      (records += ' ') += record.fields[k];
    }
    if (tag.role == Role::vertex) (records += " | time ") += record.fields[1];
    records += record.comment();
  }

  const std::string& name_;
  int dimension_ = 0;
  std::set<Id> landmarks_;
  bool has_robot_l_ = false;
  bool needs_offset_ = false;
};

}  // namespace specsync::detail

#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/fields.hpp"
#include "specsync/graph_file.hpp"

// The times of a trajectory's poses.

namespace specsync::detail {

/// For poses without times. Evaluation tools read a time as a double, which cannot tell GTSAM's
/// symbols apart. So these are the ids, else the symbols' indices, else the count from 0.
inline std::vector<Id> distinct_stamps(std::vector<Id> ids) {
  const auto ascend = [&] {
    const auto is_out_of_order = [](Id a, Id b) {
      return static_cast<double>(a) >= static_cast<double>(b);
    };
    return std::adjacent_find(ids.begin(), ids.end(), is_out_of_order) == ids.end();
  };
  if (ascend()) return ids;
  constexpr Id index_bits = (Id{1} << symbol_shift) - 1;
  for (Id& id : ids) id &= index_bits;
  if (ascend()) return ids;
  for (std::size_t k = 0; k < ids.size(); ++k) ids[k] = k;
  return ids;
}

struct TimeColumns {
  std::size_t count = 0;
  std::optional<std::size_t> time = std::nullopt;
  std::optional<std::size_t> id = std::nullopt;
};

/// Reads a table with a column of times, and perhaps one of ids.
class TimesReader {
 public:
  TimesReader(std::string_view text, const std::string& name) : name_(name) {
    for (std::size_t at = 0; at < text.size();) {
      const std::string_view line = text.substr(at, text.find('\n', at) - at);
      at += line.size() + 1;
      ++line_;
      take(make_plain(line));
    }
  }

  /// `ids` ascend.
  TimeMap times_of(const std::vector<Id>& ids) const {
    if (!columns_.id && in_order_.size() != ids.size()) {
      throw FileError(text(name_, ": has ", counted(in_order_.size(), "time"), " for ",
                           counted(ids.size(), "pose"),
                           "; give one for each, or lines of an id and its time"));
    }
    TimeMap times;
    for (std::size_t k = 0; k < ids.size(); ++k) {
      if (columns_.id && by_id_.count(ids[k]) == 0) {
        throw FileError(text(name_, ": has no time for pose ", ids[k]));
      }
      times[ids[k]] = columns_.id ? by_id_.at(ids[k]) : in_order_[k];
    }
    return times;
  }

 private:
  static TimeColumns named_in(const std::vector<std::string_view>& heading) {
    TimeColumns named{heading.size()};
    for (std::size_t k = 0; k < heading.size(); ++k) {
      std::string word(heading[k]);
      for (char& c : word) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
      if (word == "id") named.id = k;
      if (!named.time && (starts_with(word, "time") || word == "stamp")) named.time = k;
    }
    return named;
  }

  /// As the heading names them, or else as is usual for so many.
  TimeColumns columns_of(std::size_t count) const {
    constexpr std::size_t of_tum = 8;
    if (heading_.count == count && heading_.time && heading_.id) return heading_;
    if (count == 1 && heading_.id) refuse_line(name_, line_, "has an id, but no time");
    if (count == 1 || count == of_tum) return {count, 0};
    if (count == 2) return {count, 1, 0};
    if (count == of_tum + 1) return {count, 0, of_tum};  // as RTAB-Map exports its poses
    refuse_line(name_, line_, "has ", counted(count, "field"),
                ", but must be a time, an id and a time, or a TUM pose; or name the columns 'id' "
                "and 'time' in a heading");
  }

  void take(const PlainLine& line) {
    std::vector<std::string_view> fields;
    for (FieldCursor cursor(line.text); !cursor.done();) fields.push_back(cursor.word());
    if (fields.empty()) return;
    if (columns_.count == 0) {
      const auto is_number = [](std::string_view field) { return parse_number(field).has_value(); };
      if (std::none_of(fields.begin(), fields.end(), is_number)) {
        heading_ = named_in(fields);
        return;
      }
      columns_ = columns_of(fields.size());
    }
    if (fields.size() != columns_.count) {
      refuse_line(name_, line_, "has ", counted(fields.size(), "field"), ", but those above have ",
                  columns_.count);
    }
    if (line.ambiguous_comma) refuse_line(name_, line_, "has a comma that may group thousands");
    const std::string_view field = fields[*columns_.time];
    const auto time = parse_number(field);
    if (!time || !is_finite(*time)) {
      refuse_line(name_, line_, "the time '", excerpt(field), "' is not a finite number");
    }
    if (!columns_.id) return in_order_.push_back(*time);
    if (starts_with(fields[*columns_.id], "-")) return;  // one of RTAB-Map's landmarks
    const Id id = id_in(fields[*columns_.id]);
    if (by_id_.emplace(id, *time).first->second != *time) {
      refuse_line(name_, line_, "gives pose ", id, " a second time");
    }
  }

  Id id_in(std::string_view field) const {
    if (const auto number = parse_whole(field)) return number->value;
    refuse_line(name_, line_, "the id '", excerpt(field), "' is not a whole number");
  }

  std::string name_;
  std::size_t line_ = 0;
  TimeColumns heading_;
  TimeColumns columns_;
  std::vector<double> in_order_;
  TimeMap by_id_;
};

}  // namespace specsync::detail

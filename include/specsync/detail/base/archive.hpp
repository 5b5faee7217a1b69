#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "specsync/detail/geometry/frame.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync::detail {

class Archive;

template <class Struct, class = void>
inline constexpr bool has_saved_fields = false;
template <class Struct>
inline constexpr bool has_saved_fields<
    Struct, std::void_t<decltype(std::declval<Struct&>().saved_fields(std::declval<Archive&>()))>> =
    true;

/// Writes fields as little-endian words of 64 bits, or reads them. One function that lists the
/// fields so serves both ways. What cannot be read throws InputError.
class Archive {
 public:
  static constexpr std::size_t word_size = 8;

  /// For writing.
  Archive() = default;
  explicit Archive(std::string_view bytes) : unread_(bytes), is_reading_(true) {}

  std::string written;

  bool is_reading() const { return is_reading_; }
  bool is_at_end() const { return unread_.empty(); }

  template <class... Fields>
  void operator()(Fields&... fields) {
    (field(fields), ...);
  }

  template <class Field>
  void write(Field value) {
    field(value);
  }

  template <class Field>
  Field read() {
    Field value{};
    field(value);
    return value;
  }

  /// The length of a list, whose members take a word at least. So no list outgrows the file.
  std::size_t length(std::size_t own = 0) {
    field(own);
    if (is_reading_) require_bytes(own <= unread_.size() / word_size);
    return own;
  }

 private:
  static void require_bytes(bool are_there) {
    if (!are_there) throw InputError("it has fewer fields than expected");
  }

  SPECSYNC_DETAIL_APART void word(std::uint64_t& value) {
    if (!is_reading_) {
      std::array<char, word_size> bytes;
      for (std::size_t k = 0; k < word_size; ++k) bytes[k] = static_cast<char>(value >> 8 * k);
      written.append(bytes.data(), word_size);
      return;
    }
    require_bytes(unread_.size() >= word_size);
    std::uint64_t bits = 0;
    SPECSYNC_DETAIL_UNROLL
    for (std::size_t k = 0; k < word_size; ++k) {
      bits |= std::uint64_t{static_cast<unsigned char>(unread_[k])} << 8 * k;
    }
    value = bits;
    unread_.remove_prefix(word_size);
  }

  SPECSYNC_DETAIL_APART void numbers(double* values, int count) {
    for (int k = 0; k < count; ++k) {
      std::uint64_t bits = 0;
      std::memcpy(&bits, values + k, word_size);
      word(bits);
      if (is_reading_) std::memcpy(values + k, &bits, word_size);
    }
  }

  std::string_view read_text() {
    const auto size = read<std::size_t>();
    require_bytes(size <= unread_.size() && size + padding(size) <= unread_.size());
    const std::string_view bytes = unread_.substr(0, size);
    unread_.remove_prefix(size + padding(size));
    return bytes;
  }

  static std::size_t padding(std::size_t size) {
    return (word_size - size % word_size) % word_size;
  }

  template <class Field>
  void field(Field& value) {
    if constexpr (std::is_floating_point_v<Field>) {
      auto wide = static_cast<double>(value);
      numbers(&wide, 1);
      if (is_reading_) value = static_cast<Field>(wide);
    } else if constexpr (std::is_enum_v<Field>) {
      auto number = static_cast<std::underlying_type_t<Field>>(value);
      field(number);
      if (is_reading_) value = static_cast<Field>(number);
    } else if constexpr (std::is_integral_v<Field>) {
      auto bits = static_cast<std::uint64_t>(value);
      word(bits);
      if (!is_reading_) return;
      value = static_cast<Field>(bits);
      if (static_cast<std::uint64_t>(value) != bits) throw InputError("a number is out of range");
    } else {
      static_assert(has_saved_fields<Field>,
                    "a saved field is a number, an enum, a string, an Eigen matrix, transform or "
                    "quaternion of a fixed size, a struct with saved_fields(), or a std::array or "
                    "std::vector of these");
      value.saved_fields(*this);
    }
  }

  SPECSYNC_DETAIL_APART void field(std::string& bytes) {
    if (is_reading_) {
      bytes = read_text();
    } else {
      write(bytes.size());
      written.append(bytes).append(padding(bytes.size()), '\0');
    }
  }

  template <class Member, class Allocator>
  void field(std::vector<Member, Allocator>& list) {
    const std::size_t size = length(list.size());
    if (is_reading_) list.resize(size);
    for (Member& member : list) field(member);
  }

  template <class Member, std::size_t size>
  void field(std::array<Member, size>& list) {
    for (Member& member : list) field(member);
  }

  /// Column by column.
  template <class Number, int rows, int cols, int options>
  void field(Eigen::Matrix<Number, rows, cols, options, rows, cols>& matrix) {
    static_assert(rows > 0 && cols > 0, "a matrix that is saved has a fixed size");
    for (int k = 0; k < rows * cols; ++k) field(matrix(k % rows, k / rows));
  }

  template <class Number, int d, int mode, int options>
  void field(Eigen::Transform<Number, d, mode, options>& transform) {
    field(transform.matrix());
  }

  template <class Number, int options>
  void field(Eigen::Quaternion<Number, options>& quaternion) {
    field(quaternion.coeffs());
  }

  template <int rows, int cols>
  void field(Small<rows, cols>& matrix) {
    numbers(matrix.values, rows * cols);
  }

  template <int d>
  void field(Frame<d>& frame) {
    (*this)(frame.rotation, frame.translation);
  }

  std::string_view unread_;
  bool is_reading_ = false;
};

}  // namespace specsync::detail

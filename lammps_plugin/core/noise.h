// Counters for the thermostat's noise, which is a pure function of a key and a counter.
#pragma once

#include <cstdint>

namespace pyamd {

constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;

// The finaliser of MurmurHash3.
inline std::uint64_t scramble(std::uint64_t bits) {
  bits = (bits ^ (bits >> 33)) * 0xff51afd7ed558ccd;
  bits = (bits ^ (bits >> 33)) * 0xc4ceb9fe1a85ec53;
  return bits ^ (bits >> 33);
}

}  // namespace pyamd

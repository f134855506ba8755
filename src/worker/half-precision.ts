// Conversions between numbers and the bits of 16-bit floats. Numbers are rounded to float32 first, then to the nearest
// value, ties to even.
const float = new Float32Array(1);
const word = new Uint32Array(float.buffer);

function bitsOf(value: number): number {
  float[0] = value;
  return word[0]!;
}

function floatOf(bits: number): number {
  word[0] = bits;
  return float[0]!;
}

export function fromBfloat16(half: number): number {
  return floatOf(half << 16);
}

export function toBfloat16(value: number): number {
  if (Number.isNaN(value)) return 0x7fc0;
  const bits = bitsOf(value);
  return (bits + 0x7fff + ((bits >>> 16) & 1)) >>> 16;
}

export function fromFloat16(half: number): number {
  const magnitude = half & 0x7fff;
  const rebias = magnitude >= 0x7c00 ? 224 << 23 : 112 << 23;
  const value = magnitude < 0x400 ? magnitude * 2 ** -24 : floatOf((magnitude << 13) + rebias);
  return half & 0x8000 ? -value : value;
}

export function toFloat16(value: number): number {
  if (Number.isNaN(value)) return 0x7e00;
  const bits = bitsOf(value);
  const sign = (bits >>> 16) & 0x8000;
  const magnitude = bits & 0x7fffffff;
  // Floats from 0.5 to 1 lie 2^-24 apart, as subnormal halves do, so this addition does the rounding.
  if (magnitude < 113 << 23) return sign | (bitsOf(floatOf(magnitude) + 0.5) - 0x3f000000);
  return sign | Math.min(0x7c00, (magnitude - (112 << 23) + 0xfff + ((magnitude >>> 13) & 1)) >>> 13);
}

// The conversions below work on whole arrays, which is several times faster than converting value by value.

function wordsOf(values: Float32Array): Int32Array {
  return new Int32Array(values.buffer, values.byteOffset, values.length);
}

function atLeastZero(integer: number): number {
  return integer & ~(integer >> 31);
}

export function toFloat16Array(values: Float32Array, halves: Uint16Array): void {
  const bits = wordsOf(values);
  for (let i = 0; i < bits.length; i++) {
    const word = bits[i]!;
    const magnitude = word & 0x7fffffff;
    // Exponents under 113 give subnormals, which drop more bits. Gradients lie on both sides, so a branch would be slow.
    const deficit = atLeastZero(113 - (magnitude >> 23));
    const rebased = magnitude - ((112 - deficit) << 23);
    const dropped = 25 - atLeastZero(12 - deficit);
    let half = (rebased + (1 << (dropped - 1)) - 1 + ((rebased >> dropped) & 1)) >> dropped;
    if (magnitude >= 0x47800000) half = magnitude > 0x7f800000 ? 0x7e00 : 0x7c00;
    halves[i] = ((word >>> 16) & 0x8000) | half;
  }
}

let float16Values: Float32Array | undefined;

export function fromFloat16Array(halves: Uint16Array, values: Float32Array): void {
  float16Values ??= Float32Array.from({ length: 2 ** 16 }, (_, half) => fromFloat16(half));
  const table = float16Values;
  for (let i = 0; i < halves.length; i++) values[i] = table[halves[i]!]!;
}

export function toBfloat16Array(values: Float32Array, halves: Uint16Array): void {
  const bits = wordsOf(values);
  for (let i = 0; i < bits.length; i++) {
    const word = bits[i]!;
    halves[i] = (word & 0x7fffffff) > 0x7f800000 ? 0x7fc0 : (word + 0x7fff + ((word >> 16) & 1)) >>> 16;
  }
}

export function fromBfloat16Array(halves: Uint16Array, values: Float32Array): void {
  const bits = wordsOf(values);
  for (let i = 0; i < halves.length; i++) bits[i] = halves[i]! << 16;
}

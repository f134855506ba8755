// A matrix M is row-major. Its factors P (rows × rank) and Q (columns × rank) are lists of column vectors.

export type Factor = readonly Float32Array[];

/** What is left of a vector below this share of its length is rounding noise, not a new direction. */
const NOISE = 1e-6;

function dot(a: Float32Array, start: number, b: Float32Array): number {
  let even = 0;
  let odd = 0;
  let i = 0;
  for (; i + 1 < b.length; i += 2) {
    even += a[start + i]! * b[i]!;
    odd += a[start + i + 1]! * b[i + 1]!;
  }
  return even + odd + (i < b.length ? a[start + i]! * b[i]! : 0);
}

/** P = MQ */
export function multiply(matrix: Float32Array, q: Factor, p: Factor): void {
  for (const [k, pk] of p.entries()) {
    const qk = q[k]!;
    for (let row = 0; row < pk.length; row++) pk[row] = dot(matrix, row * qk.length, qk);
  }
}

/** Q = MᵀP */
export function multiplyTransposed(matrix: Float32Array, p: Factor, q: Factor): void {
  for (const [k, qk] of q.entries()) {
    const pk = p[k]!;
    qk.fill(0);
    for (let row = 0, at = 0; row < pk.length; row++) {
      const weight = pk[row]!;
      for (let column = 0; column < qk.length; column++) qk[column]! += weight * matrix[at++]!;
    }
  }
}

/** M += sign · PQᵀ */
export function addProduct(matrix: Float32Array, p: Factor, q: Factor, sign: 1 | -1): void {
  for (const [k, qk] of q.entries()) {
    const pk = p[k]!;
    for (let row = 0, at = 0; row < pk.length; row++) {
      const weight = sign * pk[row]!;
      for (let column = 0; column < qk.length; column++) matrix[at++]! += weight * qk[column]!;
    }
  }
}

/** Gram–Schmidt in place. A vector that adds no direction becomes zero. */
export function orthonormalise(vectors: Factor): void {
  for (const [k, vector] of vectors.entries()) {
    const original = Math.sqrt(dot(vector, 0, vector));
    // The second pass removes what rounding left over from the first.
    for (let pass = 0; pass < 2; pass++) {
      for (const earlier of vectors.slice(0, k)) {
        const overlap = dot(vector, 0, earlier);
        for (let i = 0; i < vector.length; i++) vector[i]! -= overlap * earlier[i]!;
      }
    }
    const length = Math.sqrt(dot(vector, 0, vector));
    // Infinities and NaNs come out as NaNs, which loss scaling must see.
    const scale = length <= NOISE * original ? 0 : 1 / length;
    for (let i = 0; i < vector.length; i++) vector[i]! *= scale;
  }
}

/** The smallest Stateful: one row of weights. */
export class Weights {
  data: Float32Array;

  constructor(values) {
    this.data = Float32Array.from(values);
  }

  stateDict() {
    return { tensors: { weight: { data: this.data, shape: [1, this.data.length] } }, values: {} };
  }

  loadStateDict({ tensors: { weight } }) {
    if (weight.data.length !== this.data.length) throw new Error("the lengths differ");
    this.data.set(weight.data);
  }
}

import { expect, test } from "vitest";
import { onnxOp, operation, withGradient } from "../../../../src/train/engine/tensor/tensor.js";
import * as ts from "../../../../src/train/index.js";
import { describeWith } from "../../../support/peers.js";
import { expectAllClose, expectClose, floats, weightsOf } from "../arrays.js";
import { usePython } from "../python-session.js";
import { of } from "./cases.js";

const slopeOf = (fn) => (x) => ts.grad(fn(x).sum(), [x])[0];

test.each([
  ["methods", (x) => x.sin().mul(x)],
  ["jaxOp", (x) => ts.jaxOp((array) => ts.numpy.sin(array.ref).mul(array), x)],
])("derivatives of %s can be taken again and again", async (_, fn) => {
  const third = await ts.compile(slopeOf(slopeOf(slopeOf(fn))))(of([0.5, 2]));
  expectClose(third, of([0.5, 2].map((x) => -3 * Math.sin(x) - x * Math.cos(x))));
});

test("an operation whose derivative has none is refused by name, but only when that is needed", async () => {
  const softplus = (input) =>
    operation("softplus", [input], (x) =>
      withGradient(onnxOp("Softplus", [x]), [x], (gradient) => [gradient.mul(onnxOp("Sigmoid", [x]))]),
    );
  await expect(ts.compile(slopeOf(slopeOf(softplus)))(of([0]))).rejects.toThrow("softplus has no second derivative");
  expect(await ts.compile(slopeOf((x) => slopeOf(softplus)(x).detach().mul(x)))(of([0]))).toEqual(of([0.5]));
});

const TRAIN_IN_PYTORCH = `
m = eval(model)
m.load_state_dict(state)
optimizer = torch.optim.SGD(m.parameters(), 0.1)
for x in batches:
    score = m(x.requires_grad_()).sum()
    (slope,) = torch.autograd.grad(score, x, create_graph=True)
    optimizer.zero_grad()
    (score / 10 + (slope.flatten(1).norm(2, 1) - 1).square().mean()).backward()
    optimizer.step()
result = m.state_dict()
`;

describeWith(["pytorch"], "a gradient penalty", () => {
  const python = usePython();

  test("trains a critic as PyTorch does", async () => {
    const critic = new ts.Sequential(
      new ts.Conv2d(2, 4, 3, { stride: 2, padding: 1 }),
      new ts.LeakyReLU(0.2),
      new ts.AvgPool2d(2),
      new ts.Flatten(),
      new ts.LayerNorm(16),
      new ts.GELU(),
      new ts.Linear(16, 1),
    );
    const model = `nn.Sequential(nn.Conv2d(2, 4, 3, 2, 1), nn.LeakyReLU(0.2), nn.AvgPool2d(2), nn.Flatten(),
      nn.LayerNorm(16), nn.GELU(), nn.Linear(16, 1))`;
    const batches = [0, 1, 2].map((seed) => floats([3, 2, 8, 8], seed));
    const expected = await python(TRAIN_IN_PYTORCH, { model, batches, state: await weightsOf(critic) });

    const loss = (x) => {
      const score = critic.forward(x).sum();
      return score.div(10).add(ts.grad(score, [x])[0].flatten(1).norm(2, 1).sub(1).square().mean());
    };
    const trainer = new ts.DataParallel(critic, { optimizer: new ts.SGD(critic.parameters(), { lr: 0.1 }), loss });
    for (const batch of batches) await trainer.step(batch);
    expectAllClose(await weightsOf(critic), expected, 2e-4);
  });
});

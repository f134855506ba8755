// Every function that the files of operations/ export becomes a method of Tensor, called on its first argument. They
// are added here, rather than written in the class, so that they can be built from each other without an import circle.
// They have no default values in their parameter lists, because `length` must count every parameter.
import { checkNoMoreArguments } from "../../../common/arguments.js";
import * as activations from "./operations/activations.js";
import * as arithmetic from "./operations/arithmetic.js";
import * as comparisons from "./operations/comparisons.js";
import * as indexing from "./operations/indexing.js";
import * as reductions from "./operations/reductions.js";
import * as shapes from "./operations/shapes.js";
import * as unary from "./operations/unary.js";
import { checkFits } from "./overflow.js";
import { operation, Tensor } from "./tensor.js";

type Methods<Functions> = {
  [Name in keyof Functions]: Functions[Name] extends (self: Tensor, ...rest: infer Rest) => infer Result
    ? (...rest: Rest) => Result
    : never;
};

declare module "./tensor.js" {
  interface Tensor
    extends Methods<typeof activations>,
      Methods<typeof arithmetic>,
      Methods<typeof comparisons>,
      Methods<typeof indexing>,
      Methods<typeof reductions>,
      Methods<typeof shapes>,
      Methods<typeof unary> {}
}

type Implementation = (...inputs: unknown[]) => Tensor | Tensor[];

const FILES = [activations, arithmetic, comparisons, indexing, reductions, shapes, unary];
/** These take a list of numbers one by one, too. */
const VARIADIC = new Set(["reshape", "permute", "expand", "repeat", "flip"]);

/** The integers that these give can be larger than those that they take. */
const GROWING = new Set("add sub mul div neg square sum cumsum matmul indexAdd scatterAdd".split(" "));

/** Only the first two arguments can be numbers to compute with, as opposed to indices. */
const asFloats = (inputs: unknown[]): unknown[] =>
  inputs.map((input, at) => (at < 2 && input instanceof Tensor ? input.float() : input));

for (const [name, implementation] of FILES.flatMap(Object.entries) as [string, Implementation][]) {
  function method(this: Tensor, ...rest: unknown[]): Tensor | Tensor[] {
    if (!VARIADIC.has(name)) checkNoMoreArguments(`${name}()`, rest.slice(implementation.length - 1));
    const inputs = [this, ...rest];
    const result = operation(name, inputs, implementation);
    if (GROWING.has(name)) checkFits(name, result as Tensor, () => implementation(...asFloats(inputs)) as Tensor);
    if (name === "int") checkFits(name, result as Tensor, () => this.float());
    return result;
  }
  Object.defineProperty(Tensor.prototype, name, { value: method, writable: true, configurable: true });
}

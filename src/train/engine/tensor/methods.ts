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

for (const [name, implementation] of FILES.flatMap(Object.entries) as [string, Implementation][]) {
  function method(this: Tensor, ...rest: unknown[]): Tensor | Tensor[] {
    if (!VARIADIC.has(name)) checkNoMoreArguments(`${name}()`, rest.slice(implementation.length - 1));
    return operation(name, [this, ...rest], implementation);
  }
  Object.defineProperty(Tensor.prototype, name, { value: method, writable: true, configurable: true });
}

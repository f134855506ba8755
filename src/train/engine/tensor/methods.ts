// Every function that these files export becomes a method of Tensor, called on its first argument. They are added here,
// rather than written in the class, so that they can be built from each other without an import circle.
// They have no default values in their parameter lists, because `length` must count every parameter.
import { checkNoMoreArguments } from "../../../common/arguments.js";
import * as activations from "./operations/activations.js";
import { operation, Tensor } from "./tensor.js";

type Methods<Functions> = {
  [Name in keyof Functions]: Functions[Name] extends (self: Tensor, ...rest: infer Rest) => infer Result
    ? (...rest: Rest) => Result
    : never;
};

declare module "./tensor.js" {
  interface Tensor extends Methods<typeof activations> {}
}

type Implementation = (...inputs: unknown[]) => Tensor;

for (const [name, implementation] of Object.entries({ ...activations }) as [string, Implementation][]) {
  function method(this: Tensor, ...rest: unknown[]): Tensor {
    checkNoMoreArguments(`${name}()`, rest.slice(implementation.length - 1));
    return operation(name, [this], (self) => implementation(self, ...rest));
  }
  Object.defineProperty(Tensor.prototype, name, { value: method, writable: true, configurable: true });
}

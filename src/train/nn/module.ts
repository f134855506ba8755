import { childPath } from "../../worker/state/child-path.js";
import type { HostTensor, StateDict, Stateful } from "../../worker/state/stateful.js";
import { sameShape } from "../engine/graph/graph.js";
import type { Tensor } from "../engine/tensor/tensor.js";
import { watch } from "../engine/tensor/trace.js";
import { ModuleBuffer, Parameter, Variable } from "../engine/tensor/variable.js";

/** @internal The key in a trainer's saved values that gives their format's version. */
export const TRAINER_VERSION_KEY = "trainerVersion";

/** @internal */
export async function readVariables(variables: Iterable<[string, Variable]>): Promise<StateDict["tensors"]> {
  const tensors: StateDict["tensors"] = {};
  for (const [name, { cell, shape }] of variables) {
    const data = cell.read();
    tensors[name] = { data: data instanceof Promise ? await data : data, shape };
  }
  return tensors;
}

/** @internal Throws unless `tensors` has exactly these variables' names and shapes. */
export function checkVariables(variables: Map<string, Variable>, tensors: StateDict["tensors"], owner: string): void {
  const problems = Object.keys(tensors).flatMap((name) =>
    variables.has(name) ? [] : `${name} is not in the ${owner}`,
  );
  for (const [name, { shape }] of variables) {
    const saved: HostTensor | undefined = tensors[name];
    if (!saved) problems.push(`${name} was not saved`);
    else if (!sameShape(saved.shape, shape)) problems.push(`${name} was saved as [${saved.shape}], but is [${shape}]`);
  }
  if (problems.length === 0) return;
  const more = problems.length > 5 ? `, and ${problems.length - 5} more` : "";
  throw new Error(`the saved state is of another ${owner}: ${problems.slice(0, 5).join("; ")}${more}`);
}

/** @internal The tensors under a prefix, without it. */
export function tensorsUnder(prefix: string, tensors: StateDict["tensors"]): StateDict["tensors"] {
  const own = Object.entries(tensors).filter(([name]) => name.startsWith(prefix));
  return Object.fromEntries(own.map(([name, tensor]) => [name.slice(prefix.length), tensor]));
}

/**
 * A layer or a model. Its fields that hold parameters, buffers, modules, or arrays or plain objects of them are found
 * by themselves, and named by their paths as in PyTorch.
 */
export abstract class Module implements Stateful {
  #training = true;

  abstract forward(...inputs: never[]): unknown;

  /** False in eval mode, where dropout passes everything and batch norm uses its running statistics. */
  get training(): boolean {
    return watch(() => this.#training);
  }

  train(training = true): this {
    for (const module of this.modules()) module.#training = training;
    return this;
  }

  eval(): this {
    return this.train(false);
  }

  /** This module and all within it. */
  modules(): Module[] {
    const modules = new Set<Module>();
    this.#forEachMember((_, member) => member instanceof Module && modules.add(member));
    return [...modules];
  }

  /** A parameter that layers share is listed once, under its first name. */
  namedParameters(): [string, Parameter][] {
    return this.#distinct(Parameter);
  }

  namedBuffers(): [string, ModuleBuffer][] {
    return this.#distinct(ModuleBuffer);
  }

  parameters(): Parameter[] {
    return this.namedParameters().map(([, parameter]) => parameter);
  }

  async stateDict(): Promise<StateDict> {
    return { tensors: await readVariables(this.variables()), values: {} };
  }

  /** Takes a model's state, or the model out of a trainer's. Changes nothing unless every name and shape fits. */
  loadStateDict({ tensors, values }: Pick<StateDict, "tensors"> & Partial<StateDict>): void {
    const own = values?.[TRAINER_VERSION_KEY] ? tensorsUnder("model.", tensors) : tensors;
    const variables = this.variables();
    checkVariables(variables, own, "model");
    for (const [name, variable] of variables) variable.write(own[name]!.data);
  }

  /** @internal Makes the current trace depend on every field that holds a number, a string or a boolean. */
  watchSettings(): void {
    for (const module of this.modules()) {
      for (const [key, value] of Object.entries(module)) {
        if (["number", "string", "boolean"].includes(typeof value)) watch(() => Reflect.get(module, key));
      }
    }
  }

  /** @internal Parameters and buffers, under every name that they have. */
  variables(): Map<string, Variable> {
    const variables = new Map<string, Variable>();
    this.#forEachMember((name, member) => member instanceof Variable && variables.set(name, member));
    return variables;
  }

  /** @internal A field whose items are named by their positions alone. */
  protected numberedMembers(): readonly unknown[] | undefined {
    return undefined;
  }

  #distinct<T>(kind: new (...args: never[]) => T): [string, T][] {
    const firstNames = new Map<T, string>();
    this.#forEachMember((name, member) => {
      if (member instanceof kind && !firstNames.has(member)) firstNames.set(member, name);
    });
    return [...firstNames].map(([member, name]) => [name, member]);
  }

  /** Every commit comes through here, so it copies nothing along the way. */
  #forEachMember(onMember: (name: string, member: Module | Variable) => void): void {
    const ancestors: object[] = [];
    const visitFields = (owner: object, path: string, skipped?: object): void => {
      for (const key of Object.keys(owner)) {
        const member = (owner as Record<string, unknown>)[key];
        if (typeof member !== "object" || !member || member === skipped || ancestors.includes(member)) continue;
        visit(member, childPath(path, key));
      }
    };
    const visit = (value: object, path: string): void => {
      const isModule = value instanceof Module;
      if (isModule || value instanceof Variable) onMember(path, value);
      if (!isModule && !Array.isArray(value) && Object.getPrototypeOf(value) !== Object.prototype) return;
      ancestors.push(value);
      const numbered = isModule ? value.numberedMembers() : undefined;
      if (numbered) visitFields(numbered, path);
      visitFields(value, path, numbered);
      ancestors.pop();
    };
    visit(this, "");
  }
}

export type Layer = (Module & { forward(input: Tensor): Tensor }) | ((input: Tensor) => Tensor);

/** Runs layers, or plain functions, one after another. They are named by position, from 0. */
export class Sequential extends Module {
  readonly layers: readonly Layer[];

  constructor(...layers: Layer[]) {
    super();
    this.layers = layers;
  }

  forward(input: Tensor): Tensor {
    return this.layers.reduce((x, layer) => (typeof layer === "function" ? layer(x) : layer.forward(x)), input);
  }

  /** @internal */
  protected override numberedMembers(): readonly unknown[] {
    return this.layers;
  }
}

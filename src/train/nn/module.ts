import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { childPath } from "../../worker/state/child-path.js";
import type { ElementRange, ShardedStateDict, StateDict, Stateful } from "../../worker/state/stateful.js";
import { sameShape } from "../engine/graph/graph.js";
import type { Tensor } from "../engine/tensor/tensor.js";
import { watch } from "../engine/tensor/trace.js";
import { ModuleBuffer, Parameter, Variable } from "../engine/tensor/variable.js";
import { warnOnce } from "../engine/tensor/warn-once.js";
import { flag } from "./arguments.js";
import { localRange, localTensors, type NamedState, ParameterShard, wholeTensors } from "./optimizers/shard.js";

/** @internal The key in a trainer's saved values that gives their format's version. */
export const TRAINER_VERSION_KEY = "trainerVersion";

const MODEL_IN_TRAINER = "model.";
const MAX_PROBLEMS_SHOWN = 5;

export interface LoadOptions {
  /** With false, names that only the model or only the saved state has are returned rather than refused. */
  strict?: boolean;
}

export interface IncompatibleKeys {
  /** The model's names for which nothing was saved. */
  missingKeys: string[];
  /** The saved names that the model does not have. */
  unexpectedKeys: string[];
}

/** @internal Throws if a shape differs and, if `strict`, a name. A tied weight needs only one of its names. */
export function compareWithSaved(
  members: NamedState,
  tensors: StateDict["tensors"],
  owner: string,
  strict = true,
): IncompatibleKeys {
  const saved = [...members].filter(([name]) => Object.hasOwn(tensors, name));
  const covered = new Set(saved.map(([, member]) => member));
  const missingKeys = [...members].flatMap(([name, member]) => (covered.has(member) ? [] : name));
  const unexpectedKeys = Object.keys(tensors).filter((name) => !members.has(name));
  const problems = [
    ...(strict ? unexpectedKeys.map((name) => `${name} is not in the ${owner}`) : []),
    ...(strict ? missingKeys.map((name) => `${name} was not saved`) : []),
    ...saved.flatMap(([name, { shape }]) =>
      sameShape(tensors[name]!.shape, shape) ? [] : `${name} was saved as [${tensors[name]!.shape}], but is [${shape}]`,
    ),
  ];
  if (problems.length === 0) return { missingKeys, unexpectedKeys };
  const more = problems.length > MAX_PROBLEMS_SHOWN ? `, and ${problems.length - MAX_PROBLEMS_SHOWN} more` : "";
  throw new Error(`the saved state is of another ${owner}: ${problems.slice(0, MAX_PROBLEMS_SHOWN).join("; ")}${more}`);
}

/** @internal The tensors under a prefix, without it. */
export function tensorsUnder(prefix: string, tensors: StateDict["tensors"]): StateDict["tensors"] {
  const own = Object.entries(tensors).filter(([name]) => name.startsWith(prefix));
  return Object.fromEntries(own.map(([name, tensor]) => [name.slice(prefix.length), tensor]));
}

/** It looks only at the first item, since a map may hold a whole vocabulary. */
function warnIfItHidesMembers(collection: Map<unknown, unknown> | Set<unknown>, path: string): void {
  const first = collection.values().next().value;
  if (!(first instanceof Module || first instanceof Variable)) return;
  const kind = collection instanceof Map ? "Map" : "Set";
  warnOnce(`${path} is a ${kind}, in which a model finds nothing to train or save; use a plain object or an array`);
}

/**
 * A layer or a model. Its fields that hold parameters, buffers, modules, or arrays or plain objects of them are found
 * by themselves, and named by their paths as in PyTorch.
 */
export abstract class Module implements Stateful {
  #training = true;

  /** A subclass that has no constructor of its own hands its arguments on to this one, which leaves them alone. */
  constructor(...extra: never[]) {
    if (new.target === Module) checkNoMoreArguments("new Module()", extra);
  }

  abstract forward(...inputs: never[]): unknown;

  /** False in eval mode, where dropout passes everything and batch norm uses its running statistics. */
  get training(): boolean {
    return watch(() => this.#training);
  }

  train(training = true, ...extra: never[]): this {
    checkNoMoreArguments("train(training)", extra);
    if (typeof training !== "boolean") throw new TypeError(`train() takes true or false, but got ${training}`);
    for (const module of this.modules()) module.#training = training;
    return this;
  }

  eval(...extra: never[]): this {
    checkNoMoreArguments("eval()", extra);
    return this.train(false);
  }

  /** This module and all within it. */
  modules(...extra: never[]): Module[] {
    checkNoMoreArguments("modules()", extra);
    const modules = new Set<Module>();
    this.#forEachMember((_, member) => member instanceof Module && modules.add(member));
    return [...modules];
  }

  /** A parameter that layers share is listed once, under its first name. */
  namedParameters(...extra: never[]): [string, Parameter][] {
    checkNoMoreArguments("namedParameters()", extra);
    return this.#distinct(Parameter);
  }

  namedBuffers(...extra: never[]): [string, ModuleBuffer][] {
    checkNoMoreArguments("namedBuffers()", extra);
    return this.#distinct(ModuleBuffer);
  }

  parameters(...extra: never[]): Parameter[] {
    checkNoMoreArguments("parameters()", extra);
    return this.namedParameters().map(([, parameter]) => parameter);
  }

  /** If a trainer has sharded the parameters, this gathers them, and every rank must take part. */
  async stateDict(...extra: never[]): Promise<StateDict> {
    checkNoMoreArguments("stateDict()", extra);
    return { tensors: await wholeTensors(this.variables()), values: {} };
  }

  /** @internal */
  async shardedStateDict(): Promise<ShardedStateDict> {
    // A subclass may have a stateDict() of its own, with more in it.
    const variables = this.variables();
    if (this.stateDict !== Module.prototype.stateDict && ![...variables.values()].some(localRange)) {
      return this.stateDict();
    }
    return { tensors: await localTensors(variables), values: {} };
  }

  /** @internal Follows the name down the fields, since this is asked for every saved tensor. */
  shardRange(name: string): ElementRange | undefined {
    const follow = (path: string): unknown =>
      path.split(".").reduce<unknown>((owner, key) => {
        const numbered = owner instanceof Module && /^\d+$/.test(key) ? owner.numberedMembers() : undefined;
        return ((numbered ?? owner) as Record<string, unknown> | undefined)?.[key];
      }, this);
    const member = follow(name) ?? follow(name.slice(MODEL_IN_TRAINER.length));
    if (member instanceof Variable) return localRange(member);
    // A model that is restored from a trainer's checkpoint has no use for the optimizer's state.
    return name.startsWith("optimizer.") ? { start: 0, end: 0 } : undefined;
  }

  /** Takes a model's state, or the model out of a trainer's. A state that is refused changes nothing. */
  loadStateDict(state: Pick<StateDict, "tensors"> & Partial<StateDict>): void;
  loadStateDict(state: Pick<StateDict, "tensors"> & Partial<StateDict>, options: LoadOptions): IncompatibleKeys;
  loadStateDict(
    state: Pick<StateDict, "tensors"> & Partial<StateDict>,
    options: LoadOptions = {},
    ...extra: never[]
  ): IncompatibleKeys {
    checkNoMoreArguments("loadStateDict(state, options)", extra);
    checkOptionNames("loadStateDict", options, ["strict"]);
    if (typeof state?.tensors !== "object") {
      throw new TypeError("loadStateDict takes { tensors }, as given by await stateDict() or await readSafetensors()");
    }
    const tensors = state.values?.[TRAINER_VERSION_KEY] ? tensorsUnder(MODEL_IN_TRAINER, state.tensors) : state.tensors;
    const variables = this.variables();
    const keys = compareWithSaved(variables, tensors, "model", flag("strict", options.strict ?? true));
    const saved = [...variables].filter(([name]) => Object.hasOwn(tensors, name));
    for (const [variable, name] of new Map(saved.map(([name, variable]) => [variable, name]))) {
      (ParameterShard.of(variable) ?? variable).load(tensors[name]!);
    }
    return keys;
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
      if (value instanceof Map || value instanceof Set) warnIfItHidesMembers(value, path);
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
    const stray = layers.findIndex((layer) => typeof layer !== "function" && typeof layer?.forward !== "function");
    if (stray >= 0) {
      const hint = Array.isArray(layers[stray]) ? "; spread an array, as in new Sequential(...layers)" : "";
      throw new TypeError(`argument ${stray + 1} of Sequential must be a module or a function${hint}`);
    }
    this.layers = layers;
  }

  forward(input: Tensor, ...extra: never[]): Tensor {
    checkNoMoreArguments("Sequential's forward(input)", extra);
    return this.layers.reduce((x, layer) => (typeof layer === "function" ? layer(x) : layer.forward(x)), input);
  }

  /** @internal */
  protected override numberedMembers(): readonly unknown[] {
    return this.layers;
  }
}

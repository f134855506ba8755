import { checkNoMoreArguments, checkOptionNames } from "../../../common/arguments.js";
import type { ElementRange, ShardedStateDict, StateDict, Stateful } from "../../../worker/state/stateful.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { Parameter } from "../../engine/tensor/variable.js";
import { compareWithSaved } from "../module.js";
import { localRange, localTensors, Shard, wholeTensors } from "./shard.js";

/** Parameters, or groups of them that each override some of the optimizer's options. */
export type ParameterGroups<Options> =
  readonly Parameter[] | readonly ({ parameters: readonly Parameter[] } & Options)[];

/** @internal What an optimizer keeps for one parameter. */
export interface ParameterState<Settings = { lr: number }> {
  settings: Settings;
  /** By PyTorch's names, in the order in which the kernel takes them. */
  moments: Map<string, Shard>;
  /** How often it has been updated. A step in which no rank used it does not count. */
  steps: number;
}

/** @internal What sets one kind of optimizer apart. */
export interface UpdateRule<Settings = { lr: number }> {
  kernel: "sgd" | "adam";
  /** Checks one group's settings, and names the moments that its parameters need. */
  momentsFor(settings: Settings): string[];
  /** The kernel's coefficients from `l2` on, for a parameter that has been updated `steps` times. */
  coefficients(settings: Settings, steps: number, lr: number): number[];
  /** The kernel as tensor operations, for a GPU, given its own coefficients. Gives the new weights and moments. */
  trace(coefficients: Tensor[], weights: Tensor, gradient: Tensor, moments: Tensor[]): Tensor[];
}

/** @internal */
export function checkRange(name: string, value: number, below: number = Number.POSITIVE_INFINITY): void {
  if (typeof value === "number" && value >= 0 && value < below) return;
  throw new RangeError(
    `${name} must be a number of at least 0${below < Infinity ? ` and below ${below}` : ""}, but is ${value}`,
  );
}

export abstract class Optimizer<Settings extends { lr: number } = { lr: number }> implements Stateful {
  /** One for each group of parameters. A group's `lr` can be changed between steps. */
  readonly groups: readonly { lr: number }[];
  /** @internal */
  readonly states = new Map<Parameter, ParameterState<Settings>>();
  /** @internal Every parameter's moments, under the names with which they are saved. */
  readonly moments = new Map<string, Shard>();
  /** @internal */
  readonly rule: UpdateRule<Settings>;

  /** @internal */
  protected constructor(
    parameters: ParameterGroups<Partial<Settings>>,
    rule: UpdateRule<Settings>,
    defaults: Settings,
    overrides: Partial<Settings>,
    extra: readonly unknown[],
  ) {
    if (!Array.isArray(parameters) || parameters.length === 0) {
      throw new TypeError("an optimizer needs a list of parameters, such as model.parameters()");
    }
    const names = Object.keys(defaults) as (keyof Settings & string)[];
    checkOptionNames<Partial<Settings>>("optimizer", overrides, names);
    checkNoMoreArguments("an optimizer", extra);
    this.rule = rule;
    const groups = parameters[0] instanceof Parameter ? [{ parameters }] : parameters;
    this.groups = groups.map((group) => {
      checkOptionNames("optimizer", group, ["parameters", ...names]);
      const { parameters: members, ...own } = group;
      if (!Array.isArray(members)) throw new TypeError("each of an optimizer's groups needs a list of `parameters`");
      const given = [...Object.entries(overrides), ...Object.entries(own)].filter(([, value]) => value !== undefined);
      const settings: Settings = { ...defaults, ...Object.fromEntries(given) };
      checkRange("lr", settings.lr);
      const momentNames = rule.momentsFor(settings);
      for (const parameter of members) this.#add(parameter, settings, momentNames);
      return settings;
    });
  }

  /** The first group's learning rate, before any schedule. Setting it sets every group's. */
  get lr(): number {
    return this.groups[0]!.lr;
  }

  set lr(value: number) {
    checkRange("lr", value);
    for (const group of this.groups) group.lr = value;
  }

  /** If a trainer has sharded the optimizer, this gathers its state, and every rank must take part. */
  async stateDict(...extra: never[]): Promise<StateDict> {
    checkNoMoreArguments("stateDict()", extra);
    return { tensors: await wholeTensors(this.moments), values: this.savedValues() };
  }

  /** @internal */
  async shardedStateDict(): Promise<ShardedStateDict> {
    if (![...this.moments.values()].some(localRange)) return this.stateDict();
    return { tensors: await localTensors(this.moments), values: this.savedValues() };
  }

  /** @internal */
  shardRange(name: string): ElementRange | undefined {
    return localRange(this.moments.get(name));
  }

  loadStateDict({ tensors, values }: StateDict, ...extra: never[]): void {
    checkNoMoreArguments("loadStateDict(state)", extra);
    const { lr, steps } = values;
    if (
      !Array.isArray(lr) ||
      !Array.isArray(steps) ||
      lr.length !== this.groups.length ||
      steps.length !== this.states.size
    ) {
      throw new Error(
        `the saved state is not of an optimizer with ${this.states.size} parameters in ${this.groups.length} groups`,
      );
    }
    compareWithSaved(this.moments, tensors, "optimizer");
    for (const [name, moment] of this.moments) moment.load(tensors[name]!);
    this.loadValues({ lr, steps } as SavedValues);
  }

  /** @internal */
  savedValues(): SavedValues {
    return { lr: this.groups.map(({ lr }) => lr), steps: Array.from(this.states.values(), ({ steps }) => steps) };
  }

  /** @internal */
  loadValues({ lr, steps }: SavedValues): void {
    for (const [index, group] of this.groups.entries()) group.lr = Number(lr[index]);
    for (const [index, state] of [...this.states.values()].entries()) state.steps = Number(steps[index]);
  }

  #add(parameter: unknown, settings: Settings, momentNames: string[]): void {
    if (!(parameter instanceof Parameter)) throw new TypeError(`an optimizer takes Parameters, but got ${parameter}`);
    if (this.states.has(parameter)) throw new Error(`the optimizer was given one parameter, ${parameter}, twice`);
    const moments = new Map(momentNames.map((name) => [name, new Shard(parameter.shape)]));
    for (const [name, moment] of moments) this.moments.set(`${this.states.size}.${name}`, moment);
    this.states.set(parameter, { settings, moments, steps: 0 });
  }
}

/** @internal Each group's learning rate, and how often each parameter has been updated. */
export type SavedValues = { lr: number[]; steps: number[] };

import type { StateDict, Stateful } from "../../../worker/state/stateful.js";
import type { Tensor } from "../../engine/tensor/tensor.js";
import { ModuleBuffer, Parameter, type Variable } from "../../engine/tensor/variable.js";
import { checkVariables, readVariables } from "../module.js";

/** Parameters, or groups of them that each override some of the optimizer's options. */
export type ParameterGroups<Options> =
  readonly Parameter[] | readonly ({ parameters: readonly Parameter[] } & Options)[];

/** @internal What an optimizer keeps for one parameter. */
export interface Slot<Settings> {
  parameter: Parameter;
  settings: Settings;
  moments: Record<string, ModuleBuffer>;
  /** How often it has been updated. A step in which no rank used it does not count. */
  steps: number;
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
  readonly slots = new Map<Parameter, Slot<Settings>>();
  readonly #variables = new Map<string, Variable>();

  /** @internal `prepare` checks one group's settings, and names the moments that its parameters need. */
  protected constructor(
    parameters: ParameterGroups<Partial<Settings>>,
    defaults: Settings,
    overrides: Partial<Settings>,
    prepare: (settings: Settings) => string[],
  ) {
    if (!Array.isArray(parameters) || parameters.length === 0) {
      throw new TypeError("an optimizer needs a list of parameters, such as model.parameters()");
    }
    const groups = parameters[0] instanceof Parameter ? [{ parameters }] : parameters;
    this.groups = groups.map(({ parameters: members, ...own }) => {
      const given = [...Object.entries(overrides), ...Object.entries(own)].filter(([, value]) => value !== undefined);
      const unknown = given.find(([name]) => !Object.hasOwn(defaults, name));
      if (unknown)
        throw new TypeError(`unknown optimizer option ${unknown[0]}; choose from ${Object.keys(defaults).join(", ")}`);
      const settings: Settings = { ...defaults, ...Object.fromEntries(given) };
      checkRange("lr", settings.lr);
      const momentNames = prepare(settings);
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

  async stateDict(): Promise<StateDict> {
    const values = {
      lr: this.groups.map(({ lr }) => lr),
      steps: Array.from(this.slots.values(), ({ steps }) => steps),
    };
    return { tensors: await readVariables(this.#variables), values };
  }

  loadStateDict({ tensors, values: { lr, steps } }: StateDict): void {
    if (
      !Array.isArray(lr) ||
      !Array.isArray(steps) ||
      lr.length !== this.groups.length ||
      steps.length !== this.slots.size
    ) {
      throw new Error(
        `the saved state is not of an optimizer with ${this.slots.size} parameters in ${this.groups.length} groups`,
      );
    }
    checkVariables(this.#variables, tensors, "optimizer");
    for (const [name, variable] of this.#variables) variable.write(tensors[name]!.data);
    for (const [index, group] of this.groups.entries()) group.lr = Number(lr[index]);
    for (const [index, slot] of [...this.slots.values()].entries()) slot.steps = Number(steps[index]);
  }

  /** @internal Traces one parameter's update. `lr` is to be called at each run, since it follows the schedule. */
  abstract update(slot: Slot<Settings>, gradient: Tensor, lr: () => number): void;

  #add(parameter: unknown, settings: Settings, momentNames: string[]): void {
    if (!(parameter instanceof Parameter)) throw new TypeError(`an optimizer takes Parameters, but got ${parameter}`);
    if (this.slots.has(parameter)) throw new Error(`the optimizer was given one parameter, ${parameter}, twice`);
    const moments = Object.fromEntries(momentNames.map((name) => [name, new ModuleBuffer(parameter.shape)]));
    for (const [name, moment] of Object.entries(moments)) this.#variables.set(`${this.slots.size}.${name}`, moment);
    this.slots.set(parameter, { parameter, settings, moments, steps: 0 });
  }
}

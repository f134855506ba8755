// A model's blocks repeat, and so do its stages. Those that differ only in their values' names share one session.
import { bytesOf } from "../../../worker/element-types.js";
import { describeType, type Value } from "../graph/graph.js";
import type { Subgraph } from "../graph/onnx.js";
import { isAlias } from "../schedule/aliases.js";

function keyOf({ inputs, nodes, outputs }: Subgraph): string {
  const numbers = new Map<Value, number>();
  const declare = (value: Value): string => {
    numbers.set(value, numbers.size);
    return describeType(value);
  };
  const refer = (value: Value): number => numbers.get(value)!;
  // JSON would write NaN and both infinities alike.
  const exact = (_: string, item: unknown): unknown => (typeof item === "number" ? String(item) : item);
  return [
    inputs.map(declare),
    ...nodes.map((node) => {
      const settings = node.data
        ? Buffer.from(bytesOf(node.data)).toString("base64")
        : JSON.stringify(node.attributes, exact);
      return `${node.op} ${node.inputs.map(refer)} ${node.outputs.map(declare)} ${settings}`;
    }),
    outputs.map(refer),
  ].join("\n");
}

/** Keeps a session only for as long as some program does. */
export class SharedSessions<Session extends object> {
  readonly #sessions = new Map<string, WeakRef<Session>>();
  readonly #collected = new FinalizationRegistry<string>((key) => {
    if (!this.#sessions.get(key)?.deref()) this.#sessions.delete(key);
  });

  get(stage: Subgraph, open: () => Session): Session {
    const key = keyOf(stage);
    let session = this.#sessions.get(key)?.deref();
    if (!session) {
      session = open();
      this.#sessions.set(key, new WeakRef(session));
      this.#collected.register(session, key);
    }
    return session;
  }
}

/** A stage's name in a profile. */
export function describeStage({ nodes }: Subgraph): string {
  const operators = nodes.filter((node) => node.op !== "constant" && !isAlias(node));
  const names = operators.map(({ op }) => op.slice(op.indexOf(":") + 1));
  return names.length <= 3 ? names.join(", ") : `${names[0]} and ${names.length - 1} more`;
}

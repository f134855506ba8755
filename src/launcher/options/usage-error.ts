import { showInvisible } from "../logs/agent-log.js";

/** The options cannot work. Nothing has been started, and the command line exits with 2. */
export class UsageError extends Error {
  override readonly name = "UsageError";

  constructor(message = "", options?: ErrorOptions) {
    super(showInvisible(message), options);
  }
}

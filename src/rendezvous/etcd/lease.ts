import { setTimeout as delay } from "node:timers/promises";
import * as z from "zod/mini";
import { formatSeconds } from "../../common/deadline.js";
import { messageOf } from "../../common/errors.js";
import { AwakeTimer, awakeNow } from "../awake-time.js";
import type { Gateway } from "./gateway.js";

const grantAnswer = z.object({ ID: z.string(), TTL: z.string() });
/** A lease that has run out has no TTL. */
const renewalAnswer = z.object({ result: z.object({ TTL: z.optional(z.string()) }) });

const RENEWALS_PER_LIFETIME = 5;
const LONGEST_INTERVAL_MS = 3_600_000;
const RETRY_MS = 200;

/** An etcd lease that renews itself. etcd deletes the keys that are tied to it when it runs out. */
export class Lease {
  readonly #ended = new AbortController();
  /**
   * Aborts no later than etcd lets the lease run out, since time is counted from before each renewal was sent. An agent
   * that was suspended meanwhile finds out from its next renewal.
   */
  readonly ended: AbortSignal = this.#ended.signal;
  /** etcd itself has said so. */
  hasRunOut = false;
  #expiry: AwakeTimer | undefined;
  #lastFault = "this agent did not get to run";

  static async grant(gateway: Gateway, seconds: number): Promise<Lease> {
    const sentAt = awakeNow();
    const { ID, TTL } = await gateway.call("lease/grant", { TTL: seconds }, grantAnswer);
    return new Lease(gateway, ID, Number(TTL) * 1000, sentAt);
  }

  private constructor(
    private readonly gateway: Gateway,
    readonly id: string,
    private readonly lifetimeMs: number,
    grantedAt: number,
  ) {
    this.#expireAfter(grantedAt);
    void this.#keepRenewing().catch(() => {});
  }

  /** Stops renewing. */
  abandon(reason: Error = new Error("the lease was given up")): void {
    this.#expiry?.stop();
    this.#ended.abort(reason);
  }

  /** If etcd cannot be told, the lease runs out by itself. */
  async revoke(): Promise<void> {
    this.abandon();
    await this.gateway.call("lease/revoke", { ID: this.id }, z.object({})).catch(() => {});
  }

  #expireAfter(renewedAt: number): void {
    const expire = (): void =>
      this.abandon(new Error(`its lease was not renewed for ${formatSeconds(this.lifetimeMs)}: ${this.#lastFault}`));
    this.#expiry?.stop();
    this.#expiry = new AwakeTimer(renewedAt + this.lifetimeMs - awakeNow(), expire);
  }

  async #keepRenewing(): Promise<void> {
    for (let isRenewed = true; ; isRenewed = await this.#renew()) {
      const intervalMs = Math.min(this.lifetimeMs / RENEWALS_PER_LIFETIME, LONGEST_INTERVAL_MS);
      await delay(isRenewed ? intervalMs : RETRY_MS, undefined, { signal: this.ended });
    }
  }

  async #renew(): Promise<boolean> {
    const sentAt = awakeNow();
    try {
      const { result } = await this.gateway.call("lease/keepalive", { ID: this.id }, renewalAnswer, this.ended);
      this.hasRunOut = Number(result.TTL ?? 0) <= 0;
      if (this.hasRunOut) this.abandon(new Error("its lease in etcd has run out"));
      else if (!this.ended.aborted) this.#expireAfter(sentAt);
      return true;
    } catch (error) {
      this.#lastFault = messageOf(error);
      return false;
    }
  }
}

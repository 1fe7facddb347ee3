import { OperatorError } from "../errors.ts";
import type { TlsInfo } from "../net/connection.ts";
import type { Mechanism, Setting } from "./mechanism.ts";
import { MECHANISMS } from "./registry.ts";

export interface OfferOptions extends Setting {
  /** As configured. Default: all that nothing stands in the way of. */
  readonly mechanisms?: readonly string[];
  readonly allowPlaintextLogin: boolean;
}

/** Whether a listener offers a mechanism, and if not, why. */
export interface Explanation {
  readonly name: string;
  readonly offered: boolean;
  readonly why?: string;
}

/** The mechanisms of one listener, and which of them a given connection may use. */
export class Offer {
  readonly #enabled: readonly Mechanism[];

  /** Throws an `OperatorError` if a named mechanism is unknown or cannot work. */
  constructor(
    private readonly options: OfferOptions,
    private readonly registry: readonly Mechanism[] = MECHANISMS,
  ) {
    this.#enabled = options.mechanisms
      ? [...new Set(options.mechanisms.map((name) => this.#require(name)))]
      : registry.filter((mechanism) => !mechanism.obstacle(options));
  }

  names(tls: TlsInfo | undefined): string[] {
    return this.#enabled.filter((each) => this.#usable(each, tls)).map(({ name }) => name);
  }

  /** The mechanism that a client asks for, or why it cannot have it. */
  choose(name: string, tls: TlsInfo | undefined): Mechanism | "unsupported" | "tls-required" {
    const mechanism = find(this.#enabled, name);
    if (mechanism && this.#usable(mechanism, tls)) return mechanism;
    return mechanism && !tls ? "tls-required" : "unsupported";
  }

  explain(): Explanation[] {
    return this.registry.map((mechanism) => {
      const { name } = mechanism;
      if (this.#enabled.includes(mechanism)) return { name, offered: true };
      const obstacle = this.options.mechanisms ? undefined : mechanism.obstacle(this.options);
      return { name, offered: false, why: obstacle?.why ?? "not named in mechanisms" };
    });
  }

  #usable(mechanism: Mechanism, tls: TlsInfo | undefined): boolean {
    if (tls) return mechanism.worksOver?.(tls) ?? true;
    if (mechanism.worksOver) return false;
    // Even without the secret, an eavesdropper can guess offline or take the session over. So a
    // login in clear is always the operator's choice, made at least by naming the mechanism.
    const { allowPlaintextLogin, mechanisms } = this.options;
    return allowPlaintextLogin || (mechanism.exposes !== "secret" && mechanisms !== undefined);
  }

  #require(name: string): Mechanism {
    const mechanism = find(this.registry, name);
    if (!mechanism) {
      const known = this.registry.map((each) => each.name).join(", ");
      throw new OperatorError(`unknown mechanism "${name}"; choose from ${known}`);
    }
    const obstacle = mechanism.obstacle(this.options);
    if (obstacle && !obstacle.unlessNamed) {
      throw new OperatorError(`mechanism ${mechanism.name} cannot work: ${obstacle.why}`);
    }
    return mechanism;
  }
}

function find(mechanisms: readonly Mechanism[], name: string): Mechanism | undefined {
  const wanted = name.toUpperCase();
  return mechanisms.find((mechanism) => mechanism.name === wanted);
}

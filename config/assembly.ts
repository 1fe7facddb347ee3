import type { Clock } from "../lib/clock.ts";
import { MemoryLimiterState } from "../lib/guard/memory_state.ts";
import type { LimiterState } from "../lib/guard/state.ts";
import { SecurityEvents } from "../lib/telemetry/events.ts";
import type { Logger } from "../lib/telemetry/logger.ts";
import type { Category, ComponentKind, Products, Reference } from "./components.ts";
import type { Declaration, Declarations } from "./declarations.ts";
import type { Origin, Value } from "./formats/document.ts";
import { AlreadyReported, Mistake, type Problems } from "./problems.ts";
import { suggest } from "./schema/names.ts";
import { asTable, readGiven } from "./schema/properties.ts";
import type { Scope } from "./schema/scope.ts";

export interface Component<C extends Category> {
  /** Its id, or a made-up one that is the same at every start. */
  readonly id: string;
  readonly product: Products[C];
}

/** What the parts of one server share while they are built, and until it stops. */
export class Assembly {
  readonly events: SecurityEvents;
  readonly limiterState: LimiterState;
  readonly #built = new Map<unknown, unknown>();
  readonly #cleanUps = new AsyncDisposableStack();
  #unnamed = 0;

  constructor(
    private readonly declarations: Declarations,
    readonly scope: Scope,
    readonly log: Logger,
    readonly clock: Clock,
  ) {
    this.events = new SecurityEvents(log);
    this.limiterState = new MemoryLimiterState(clock);
  }

  get problems(): Problems {
    return this.scope.problems;
  }

  /** Builds a thing the first time that its key is asked for, and shares it from then on. */
  once<T>(key: unknown, build: () => T): T {
    if (!this.#built.has(key)) this.#built.set(key, build());
    return this.#built.get(key) as T;
  }

  /** Runs `cleanUp` when the server stops, last registered first. */
  defer(cleanUp: () => Promise<void> | void): void {
    this.#cleanUps.defer(cleanUp);
  }

  close(): Promise<void> {
    return this.#cleanUps.disposeAsync();
  }

  build(declaration: Declaration<ComponentKind>): Promise<Component<Category>> {
    const { kind, given, table } = declaration;
    return this.once(declaration, () =>
      this.problems.blame(table.at, async () => {
        const id = declaration.id ?? `${kind.category}#${++this.#unnamed}`;
        const what = `the ${kind.type} ${kind.category}`;
        const section = readGiven(given, kind.properties, this.scope, table.at, what);
        return { id, product: await kind.create(section, this) };
      }));
  }

  resolve<C extends Category>({ category, value }: Reference<C>): Promise<Component<C>> {
    return this.problems.blame(
      value.at,
      () => this.build(this.#find(category, value)) as Promise<Component<C>>,
    );
  }

  /** The component referred to; without a reference, the only one of its category, if any. */
  async resolveOrOnly<C extends Category>(
    category: C,
    reference: Reference<C> | undefined,
    at: Origin,
  ): Promise<Component<C> | undefined> {
    if (reference) return await this.resolve(reference);
    if (this.declarations.spoiled.has(category)) throw new AlreadyReported();
    const [only, ...others] = this.#declared(category);
    if (others.length === 0) return only && await this.build(only) as Component<C>;
    this.problems.error(at, `there is more than one ${category}, so set "${category}" to an id`);
    throw new AlreadyReported();
  }

  #declared(category: Category): Declaration<ComponentKind>[] {
    return this.declarations.components.filter(({ kind }) => kind.category === category);
  }

  #find(category: Category, value: Value): Declaration<ComponentKind> {
    if (value.kind !== "text") {
      return this.once(
        value,
        () => this.declarations.component(asTable(value, category), category),
      );
    }
    const id = value.text.replace(/^#/, "");
    const candidates = this.#declared(category);
    const found = candidates.find((declaration) => declaration.id === id);
    if (found) return found;
    const { ids, spoiled } = this.declarations;
    if (ids.has(id) && spoiled.size > 0) throw new AlreadyReported();
    const known = candidates.flatMap((declaration) => declaration.id ?? []);
    throw new Mistake(value.at, `there is no ${category} with the id "${id}"${suggest(id, known)}`);
  }
}

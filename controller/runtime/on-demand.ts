import type { Informer } from "./informer.ts";
export interface Watch<T> {
  informer: Informer<T>;
  close(): void;
}

/** An informer that watches, and holds its objects, only while it has a subscriber. */
export class OnDemand<T> {
  readonly #create: () => Informer<T>;
  #running: { informer: Informer<T>; stopped: AbortController; subscribers: number } | undefined;

  constructor(create: () => Informer<T>) {
    this.#create = create;
  }

  subscribe(onChange: () => void): Watch<T> {
    this.#running ??= { informer: this.#create(), stopped: new AbortController(), subscribers: 0 };
    const running = this.#running;
    const { informer, stopped } = running;
    if (running.subscribers++ === 0) void informer.run(stopped.signal);
    const unsubscribe = informer.subscribe(onChange);
    const close = (): void => {
      unsubscribe();
      if (--running.subscribers > 0) return;
      stopped.abort();
      this.#running = undefined;
    };
    return { informer, close };
  }
}

import type { Informer } from "./informer.ts";

/** A filtered view of an informer's cache. `onChange` fires only when the selected values change. */
export class Selection<T> {
  /** The same array until one of them changes. */
  values: T[];
  /** Ends the subscription. */
  readonly close: () => void;

  constructor(informer: Informer<T>, isWanted: (value: T) => boolean, onChange: () => void) {
    const select = (): T[] => [...informer.values()].filter(isWanted);
    let wasSynced = informer.synced;
    this.values = select();
    this.close = informer.subscribe(() => {
      const now = select();
      const isSame = now.length === this.values.length && now.every((value, index) => value === this.values[index]);
      if (isSame && wasSynced) return;
      wasSynced = true;
      this.values = now;
      onChange();
    });
  }
}

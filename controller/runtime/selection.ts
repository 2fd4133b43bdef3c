import type { Informer } from "./informer.ts";

/** A filtered view of an informer's cache. `onChange` fires only when the selected values change. */
export class Selection<T> {
  /** The same array until one of them changes. */
  values: T[];
  /** Ends the subscription. */
  readonly close: () => void;

  constructor(informer: Informer<T>, isWanted: (value: T) => boolean, onChange: () => void) {
    const selected = new Map<string, T>();
    /** Gives whether the selection has changed. */
    function update(key: string): boolean {
      const value = informer.get(key);
      if (value === undefined || !isWanted(value)) return selected.delete(key);
      const isNew = selected.get(key) !== value;
      selected.set(key, value);
      return isNew;
    }
    let wasSynced = informer.synced;
    for (const key of informer.keys()) update(key);
    this.values = [...selected.values()];
    this.close = informer.subscribe((changed) => {
      if ([...changed].filter(update).length === 0 && wasSynced) return;
      wasSynced = true;
      this.values = [...selected.values()];
      onChange();
    });
  }
}

/** A typed name: for data in a generation, or for a service that one plugin offers to others. */
export interface Key<Value> {
  readonly name: string;
  /** Never set. It carries the type. */
  readonly type?: Value;
}

export function defineKey<Value>(name: string): Key<Value> {
  return { name };
}

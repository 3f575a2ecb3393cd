// Reads what the language hides: a closure's variables, a bound function's target, and private fields.
import { type Runtime, Session } from 'node:inspector';

/** One of V8's scopes, from a function's `[[Scopes]]`. `object` is a copy of its variables. */
interface Scope {
  readonly description: string;
  readonly object: Readonly<Record<string, unknown>>;
}

/** Node's types lack the private fields. */
interface Properties extends Runtime.GetPropertiesReturnType {
  readonly privateProperties?: Runtime.InternalPropertyDescriptor[];
}

const DOOR = '__maglevInternals';
const objectGroup = 'maglev';

/** A session with this thread's own inspector. It opens no port, and does not turn the debugger on. */
export class Internals {
  private readonly session = new Session();
  /** Objects pass to and from the inspector through this one, which both sides know. */
  private readonly tray: { subject?: object; values?: unknown[] } = {};
  private readonly trayId: string | undefined;

  constructor() {
    this.session.connect();
    Reflect.set(globalThis, DOOR, this.tray);
    this.trayId = this.post<Runtime.EvaluateReturnType>('Runtime.evaluate', {
      expression: DOOR,
    }).result.objectId;
    Reflect.deleteProperty(globalThis, DOOR);
  }

  /** Internal slots such as `[[BoundArgs]]`, and private fields such as `#limit`, by name. */
  hiddenIn(subject: object, wanted: RegExp): Map<string, unknown> {
    const { tray } = this;
    tray.subject = subject;
    const { objectId } = this.callOnTray('function () { return this.subject; }');
    const { internalProperties = [], privateProperties = [] } = this.post<Properties>(
      'Runtime.getProperties',
      {
        objectId,
        ownProperties: true,
      },
    );
    const found = [...internalProperties, ...privateProperties].flatMap(({ name, value }) => {
      if (!value || !wanted.test(name)) return [];
      return {
        name,
        value: value.value,
        objectId: value.objectId,
        unserializableValue: value.unserializableValue,
      };
    });
    this.callOnTray('function (...values) { this.values = values; }', found);
    this.post('Runtime.releaseObjectGroup', { objectGroup });
    return new Map(found.map(({ name }, i) => [name, tray.values?.[i]]));
  }

  /** The variables around a function, innermost first. Globals are left out: every evaluation shares them. */
  scopesOf(subject: object): Scope['object'][] {
    const scopes = this.hiddenIn(subject, /^\[\[Scopes/).get('[[Scopes]]') as ArrayLike<Scope> | undefined;
    const inner = Array.from(scopes ?? []).filter(({ description }) => description !== 'Global');
    return inner.map(({ object }) => object);
  }

  close(): void {
    this.session.disconnect();
  }

  private callOnTray(functionDeclaration: string, given: Runtime.CallArgument[] = []): Runtime.RemoteObject {
    const call = { objectId: this.trayId, functionDeclaration, arguments: given, objectGroup };
    return this.post<Runtime.CallFunctionOnReturnType>('Runtime.callFunctionOn', call).result;
  }

  /** On its own thread, the inspector answers before `post` returns. */
  private post<Result>(method: string, parameters: object): Result {
    let failure: Error | null = null;
    let answer: object | undefined;
    this.session.post(method, parameters, (error, result) => {
      failure = error;
      answer = result;
    });
    if (failure) throw failure;
    return answer as Result;
  }
}

// Adds probes to TypeScript source, and keeps every line at its number. probes.ts is what they call.
import { type ESTree, parseSync, Visitor } from 'rolldown/utils';

export interface Branch {
  readonly file: string;
  readonly line: number;
}

type Span = Pick<ESTree.Node, 'start' | 'end'>;

interface Insertion {
  readonly at: number;
  /** Among those at one place, what closes comes first, innermost first, and then what opens. */
  readonly order: number;
  readonly text: string;
}

const EQUALITIES = ['===', '!=='];

export class Instrumenter {
  /** By the number that the probe passes. */
  readonly branches: Branch[] = [];
  private comparisons = 0;

  instrument(file: string, source: string): string {
    const insertions: Insertion[] = [];
    const wrap = ({ start, end }: Span, before: string, after: string): void => {
      const order = insertions.length + 1;
      insertions.push({ at: start, order, text: before }, { at: end, order: -order, text: after });
    };
    const probe = (at: number): string => {
      const line = source.slice(0, at).split('\n').length;
      return `fuzzProbes.hit(${this.branches.push({ file, line }) - 1})`;
    };
    const expression = (node: Span): void => wrap(node, `(${probe(node.start)}, `, ')');
    const statement = (node: Span): void => wrap(node, `{${probe(node.start)};`, '}');
    const inLoop = ({ body }: { body: Span }): void => statement(body);
    const inFunction = ({ body }: { body: ESTree.Node | null }): void => {
      if (body) (body.type === 'BlockStatement' ? statement : expression)(body);
    };

    new Visitor({
      FunctionDeclaration: inFunction,
      FunctionExpression: inFunction,
      ArrowFunctionExpression: inFunction,
      CatchClause: inFunction,
      ForStatement: inLoop,
      ForOfStatement: inLoop,
      WhileStatement: inLoop,
      DoWhileStatement: inLoop,
      IfStatement(node) {
        if (node.alternate) statement(node.alternate);
        else wrap(node, '', ` else ${probe(node.start)};`);
        statement(node.consequent);
      },
      SwitchCase({ consequent: [first] }) {
        if (first) wrap(first, `${probe(first.start)};`, '');
      },
      ConditionalExpression({ consequent, alternate }) {
        expression(consequent);
        expression(alternate);
      },
      LogicalExpression: ({ right }) => expression(right),
      BinaryExpression: ({ operator, left, right }) => {
        if (!EQUALITIES.includes(operator)) return;
        const site = this.comparisons++;
        wrap(left, `fuzzProbes.operand(${2 * site}, `, ')');
        wrap(right, `fuzzProbes.operand(${2 * site + 1}, `, ')');
      },
    }).visit(parseSync(file, source).program);

    insertions.sort((a, b) => a.at - b.at || a.order - b.order);
    const parts = insertions.map(({ at, text }, i) => source.slice(insertions[i - 1]?.at ?? 0, at) + text);
    return parts.join('') + source.slice(insertions.at(-1)?.at ?? 0);
  }
}

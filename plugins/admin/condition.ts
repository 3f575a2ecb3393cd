// Whether the balancer should get traffic, and if not, why. /healthz and the status both give this answer.
import { type Controller, ControlStage, z } from 'maglev-lb';
import { content } from './openapi.ts';
import type { Exchange } from './request.ts';
import type { AdminRoute } from './routes.ts';
import type { Status } from './status-schema.ts';

export type Condition = Pick<Status, 'state' | 'reason'>;

/** Call it in `control`. */
export function watchCondition(controller: Controller): () => Condition {
  let phase: 'starting' | 'running' | 'stopping' = 'starting';
  // Other plugins may still change the config while they start.
  controller.hooks.start.tap({ name: 'admin', stage: ControlStage.last }, () => {
    if (phase === 'starting') phase = 'running';
  });
  controller.hooks.drain.tap({ name: 'admin', stage: ControlStage.first }, () => {
    phase = 'stopping';
  });
  return () => {
    if (phase !== 'running') return { state: phase, reason: `the balancer is ${phase}` };
    return controller.forwarding
      ? { state: 'forwarding' }
      : { state: 'not-forwarding', reason: controller.trouble };
  };
}

export function healthzRoute(condition: () => Condition): AdminRoute {
  return {
    method: 'GET',
    path: '/healthz',
    token: false,
    openapi: {
      summary: 'Whether the balancer forwards',
      responses: {
        200: content(z.string(), 'It forwards.', 'text/plain'),
        503: content(
          z.string(),
          'It does not. A second line tells a client that may read why.',
          'text/plain',
        ),
      },
    },
    handle(request: Exchange) {
      const { state, reason } = condition();
      const isWell = state === 'forwarding';
      // The reason may quote a plugin's error.
      const why = request.access === 'stranger' ? '' : `${reason?.replace(/\p{Cc}+/gu, ' ')}\n`;
      request
        .stream('text/plain; charset=utf-8', isWell ? 200 : 503)
        .write(isWell ? 'ok\n' : `not forwarding\n${why}`);
    },
  };
}

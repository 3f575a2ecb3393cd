// Serves the dashboard's files, which the build puts in dist/dashboard, beside this code.
import { readFile } from 'node:fs/promises';
import type { AdminRoute } from './routes.ts';

const FILES = [
  ['/', 'index.html', 'text/html', 'The dashboard'],
  ['/dashboard.js', 'main.js', 'text/javascript', "The dashboard's script"],
  ['/dashboard.css', 'style.css', 'text/css', "The dashboard's style"],
  ['/icon.svg', 'icon.svg', 'image/svg+xml', "The dashboard's icon"],
];

export function dashboardRoutes(): AdminRoute[] {
  return FILES.map(([path, file, type, summary]) => {
    // Kept, so that an upgrade on disk does not change the page of a process that still runs.
    let bytes: Buffer | undefined;
    return {
      method: 'GET',
      path,
      token: false,
      openapi: { summary },
      async handle(request) {
        bytes ??= await readFile(new URL(`dashboard/${file}`, import.meta.url));
        request.stream(`${type}; charset=utf-8`).write(bytes);
      },
    };
  });
}

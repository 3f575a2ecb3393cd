// Records a deliberate change to the public API.
import { writeFileSync } from 'node:fs';
import { apiReport, REPORT } from './api-report.mjs';

writeFileSync(REPORT, apiReport());

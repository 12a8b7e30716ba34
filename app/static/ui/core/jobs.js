// Running processes, as jobs, so that they show progress and can be stopped.

import { call, get, request } from "./api.js";
import { Problem, path } from "./http.js";
import { sleep } from "./timing.js";

const PATIENCE = 8000;

export function submit(process, inputs, { role = "compute", format } = {}) {
  const options = { method: "POST", role, query: { f: format }, headers: { Prefer: "respond-async" } };
  return call(path`processes/${process}/execution`, { ...options, json: { inputs } });
}

export const dismiss = (id) => call(path`jobs/${id}`, { method: "DELETE", role: "compute" });

/** Waits for a job, and gives the response that holds its result. `task` is what a slot gives to its work. */
export async function responseOf(id, { signal, progress }) {
  for (const began = performance.now(); ; ) {
    const [job, waited] = [await get(path`jobs/${id}`, {}, signal), performance.now() - began];
    if (job.status === "successful") return request(path`jobs/${id}/results`, { signal });
    if (job.status === "failed") throw new Problem(400, job.message);
    if (job.status === "dismissed") throw new Problem(404, "The job was dismissed, so it has no result. Run it again.");
    const isStuck = job.status === "accepted" && waited > PATIENCE;
    progress(job.progress / 100, isStuck && "Waiting for a worker. If none is running, start `groundstate worker`.");
    await sleep(Math.min(40 + waited / 5, 1000), signal);
  }
}

/** For a view that wrote the inputs itself, so that their names in a failure would mean nothing to its user. */
export async function resultOf(id, task) {
  try {
    return await (await responseOf(id, task)).json();
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    throw new Problem(error.status, error.message.replace(/^([\w-]+): inputs[\w.]*: /, "Cannot run `$1`: "));
  }
}

/** For what is only drawn: the job stops with the task, and leaves no result behind. */
export async function compute(process, inputs, task, role = "compute") {
  const { jobID } = await submit(process, inputs, { role });
  try {
    return await resultOf(jobID, task);
  } finally {
    dismiss(jobID).catch(() => {}); // it is then left for the operator
  }
}

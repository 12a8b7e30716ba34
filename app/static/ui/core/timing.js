// Waiting, which always ends with its signal.

export function sleep(milliseconds, signal) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const abort = () => reject(signal.reason);
    signal?.addEventListener("abort", abort, { once: true });
    setTimeout(() => {
      signal?.removeEventListener("abort", abort);
      resolve();
    }, milliseconds);
  });
}

export function debounced(milliseconds, signal, work) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(() => signal.aborted || work(), milliseconds);
  };
}

export function oncePerFrame(signal, work) {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    requestAnimationFrame(() => {
      isDue = false;
      if (!signal.aborted) work();
    });
  };
}

export const onAbort = (signal, tidy) => (signal.aborted ? tidy() : signal.addEventListener("abort", tidy));

/** Each call gives a new signal, and aborts the one before. */
export function succession(signal) {
  let controller;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return AbortSignal.any([signal, controller.signal]);
  };
}

export async function whenVisible(signal) {
  while (document.hidden) await sleep(250, signal);
}

/** True under `.ci/run`, which has time for the slow tests and for more cases of each property. */
export const isFullRun = import.meta.env.MODE === 'all';

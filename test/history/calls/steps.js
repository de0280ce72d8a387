/** The kinds of step that a call's model is made of. search.js says what their members mean. */

function step(apply, after, settles, isCertain) {
  return { apply, after, settles, isCertain, isEarly: false, fromMs: undefined, untilMs: undefined };
}

/** It changes the state. If the call's outcome is unknown, it may also not happen. */
export const change = (apply, after = [], settles = undefined) => step(apply, after, settles, false);

/** It compares the state with what the call reported, and may learn from that what the model did not know. */
export function observation(apply, after = []) {
  const teachesNothing = (state) => {
    const { mark } = state;
    return apply(state) && state.mark === mark;
  };
  return step(apply, after, teachesNothing, true);
}

/** It happens whatever became of the call, and may have times of its own. */
export const consequence = (apply, after, others) => Object.assign(step(apply, after, undefined, true), others);

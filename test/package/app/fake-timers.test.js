/** For Jest, with its timers faked before bladefs loads. */
jest.useFakeTimers();

test('the main job', () => require('./job.cjs')(require('bladefs'), `${process.env.STORES}/faked`), 100_000);

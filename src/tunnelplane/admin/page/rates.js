// The API's counts are sums since each gateway's start. Rates come from two replies.

export const sum = counts => Object.values(counts).reduce((total, each) => total + each, 0);

// Of the outcomes of opens, all but these are refusals.
export function refusals({ opened, resumed, resume_deferred, unanswered, ...refused }) {
  return sum(refused);
}

const members = status => status.gateways.map(each => each.gateway).sort().join();

// What is unknown is left undefined. All is, if a gateway came or went: the sums jump then.
export function ratesBetween(before, after) {
  const time = after.timestamp_unix;
  const seconds = before && time - before.timestamp_unix;
  if (!(seconds > 0) || members(before) !== members(after)) return { time, services: new Map() };

  const flow = (old, now) => ({
    up: Math.max(now.bytes_from_caller - (old?.bytes_from_caller ?? 0), 0) / seconds,
    down: Math.max(now.bytes_to_caller - (old?.bytes_to_caller ?? 0), 0) / seconds,
  });
  const known = new Map(before.services.map(service => [service.name, service]));
  const frames = sum(after.bypass) - sum(before.bypass);
  const hits = (after.bypass.hit ?? 0) - (before.bypass.hit ?? 0);
  return {
    time,
    ...flow(before, after),
    hit: frames > 0 ? hits / frames : undefined,
    services: new Map(after.services.map(each => [each.name, flow(known.get(each.name), each)])),
  };
}

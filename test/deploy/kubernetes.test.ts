import { Job } from "kubernetes-models/batch/v1/Job";
import { Service } from "kubernetes-models/v1/Service";
import { expect, test } from "vitest";
import { entered, newJob } from "../launcher/support.js";
import { job, service } from "./support/manifests.js";

const isObject = (value) => typeof value === "object" && value !== null;

function pathsIn(value, path = "") {
  const children = isObject(value) ? Object.entries(value) : [];
  return children.flatMap(([key, child]) => [`${path}/${key}`, ...pathsIn(child, `${path}/${key}`)]);
}

/** The schema lets unknown fields through, where kubectl does not. They are those that the validator never reads. */
function faultsIn(manifest, Model) {
  const unread = new Set(pathsIn(manifest));
  const watch = (value, path) => {
    unread.delete(path);
    return isObject(value) ? new Proxy(value, { get: (_, key) => watch(value[key], `${path}/${String(key)}`) }) : value;
  };
  try {
    Model.prototype.validate.call(watch(manifest, ""));
    return [...unread];
  } catch (error) {
    return [...error.errors.map(({ instancePath }) => instancePath), ...unread];
  }
}

test("the manifests fit the Kubernetes schema", () => {
  expect(faultsIn(service, Service)).toEqual([]);
  expect(faultsIn(job, Job)).toEqual([]);
});

test("a mistyped field or a wrong type would not", () => {
  const faults = faultsIn({ ...job, spec: { ...job.spec, paralelism: 2, completions: "2" } }, Job);
  expect(new Set(faults)).toEqual(new Set(["/spec/completions", "/spec/paralelism"]));
});

test("the Service names the pods, and the Job starts them all at once", () => {
  const { completionMode, completions, parallelism, template } = job.spec;
  expect(service.spec).toMatchObject({ clusterIP: "None", selector: template.metadata.labels });
  expect(template.spec.subdomain).toBe(service.metadata.name);
  expect([completionMode, parallelism]).toEqual(["Indexed", completions]);
  expect(template.spec.containers[0].args).toContain(`--nnodes=${completions}`);
});

test("the loss of pod 0 does not fail the Job, however many pods exit with it", async () => {
  const { backoffLimit, backoffLimitPerIndex, podFailurePolicy } = job.spec;
  expect(backoffLimit).toBeUndefined();
  expect(backoffLimitPerIndex).toBeGreaterThan(0);

  const pods = await newJob(2);
  const [first, other] = [await pods.startHost(), pods.start()];
  await entered(other, 1);
  first.kill("SIGTERM");
  const exitCode = await other.exited;
  const rule = podFailurePolicy.rules.find(({ onExitCodes }) => onExitCodes?.values.includes(exitCode));
  expect(rule).toMatchObject({ action: "Ignore", onExitCodes: { operator: "In" } });
});

// Calls the node's routes under /console, with the token that this tab keeps.

const PATIENCE_MS = 30_000;

export const token = {
  get: () => sessionStorage.getItem("token"),
  // A header can hold nothing but these characters.
  set: (text) => sessionStorage.setItem("token", text.replace(/[^!-~]/g, "")),
  forget: () => sessionStorage.removeItem("token"),
};

/** A call with a body is a POST. An error has a `status` if the node answered. */
export async function call(route, body, patienceMs = PATIENCE_MS) {
  const headers = { "content-type": "application/json", authorization: `Bearer ${token.get() ?? ""}` };
  const request = { method: body ? "POST" : "GET", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(patienceMs) };
  const silence = () => Promise.reject(new Error("This node does not answer."));
  const response = await fetch(`console/${route}`, request).catch(silence);
  if (response.ok) return response.json().catch(silence);
  const { message } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(message ?? `The node answered with status ${response.status}.`), { status: response.status });
}

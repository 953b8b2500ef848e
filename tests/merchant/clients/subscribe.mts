// A backend that uses the generated TypeScript client. `test_clients.py` compiles and runs it.

import createClient from "openapi-fetch";
import type { components, paths } from "./paycycle.js";

type Schemas = components["schemas"];

function checked<T>(reply: { data?: T; error?: Schemas["Error"] }): T {
  if (reply.data === undefined) throw new Error(`refused: ${reply.error?.error.message}`);
  return reply.data;
}

function onEvent(event: Schemas["Event"]): void {
  if (event.type === "payment.refunded") {
    console.log(event.data.refund.amount, event.data.currency);
  } else if (event.type === "customer.created") {
    // @ts-expect-error: a customer has no refund, and compiling fails unless the types know it
    event.data.refund;
  }
}

const [baseUrl, token, plan_id] = process.argv.slice(2);
const client = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${token}` } });

const params = { path: { id: plan_id } };
checked(await client.PATCH("/v1/plans/{id}", { params, body: { name: "Renamed" } }));
const customer = checked(await client.POST("/v1/customers", { body: { email: "payer@example.com" } }));
const body = { plan_id, customer_id: customer.id };
console.log(checked(await client.POST("/v1/subscriptions", { body })).payment_url);
const events = checked(await client.GET("/v1/events", { params: { query: { limit: 100 } } }));
for (const event of events.data) {
  if ("actor" in event && event.actor) onEvent(event);
}

// Stripe's Node SDK against the `stripe` example, whose URL is the argument.

const assert = require('node:assert/strict');
const Stripe = require('stripe');

const { hostname: host, port } = new URL(process.argv[2]);
const http = Stripe.createNodeHttpClient();
const makeRequest = http.makeRequest.bind(http);
let statuses = [];
http.makeRequest = async (...request) => {
  statuses.push('timeout');
  const response = await makeRequest(...request);
  statuses[statuses.length - 1] = response.getStatusCode();
  return response;
};
const { customers } = Stripe('sk_test_node', {
  host, port, protocol: 'http', httpClient: http, timeout: 500, maxNetworkRetries: 8,
});
const count = async () => (await customers.list()).data.length;

(async () => {
  const before = await count();
  statuses = [];
  const customer = await customers.create({ name: 'A' });
  console.log(`Node SDK ${Stripe.PACKAGE_VERSION}: ${statuses}`);
  assert.ok(statuses[0] === 'timeout' && statuses.includes(409));
  assert.equal(customer.lastResponse.headers['idempotent-replayed'], 'true');
  assert.equal(await count(), before + 1);

  await customers.create({ name: 'A' }, { idempotencyKey: 'order-1' });
  statuses = [];
  await assert.rejects(customers.create({ name: 'B' }, { idempotencyKey: 'order-1' }), (error) => {
    console.log(`  ${error.type}: ${error.message}`);
    return error instanceof Stripe.errors.StripeIdempotencyError;
  });
  assert.deepEqual(statuses, [400]);
  assert.equal(await count(), before + 2);
})();

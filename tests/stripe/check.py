"""Stripe's Python SDK against the `stripe` example, whose URL is the argument."""

import sys

import stripe

statuses = []


class Recording(stripe.RequestsClient):
    def request(self, *arguments, **options):
        statuses.append("timeout")
        response = super().request(*arguments, **options)
        statuses[-1] = response[1]
        return response


customers = stripe.StripeClient(
    "sk_test_python",
    base_addresses={"api": sys.argv[1]},
    http_client=Recording(timeout=0.5),
    max_network_retries=8,
).v1.customers

before = len(customers.list().data)
statuses.clear()
customer = customers.create({"name": "A"})
print(f"Python SDK {stripe.VERSION}: {statuses}")
assert statuses[0] == "timeout" and 409 in statuses
assert customer.last_response.headers["Idempotent-Replayed"] == "true"
assert len(customers.list().data) == before + 1

customers.create({"name": "A"}, {"idempotency_key": "order-1"})
statuses.clear()
try:
    customers.create({"name": "B"}, {"idempotency_key": "order-1"})
except stripe.IdempotencyError as error:
    print(f"  IdempotencyError: {error}")
else:
    sys.exit("a reused key was accepted")
assert statuses == [400]
assert len(customers.list().data) == before + 2

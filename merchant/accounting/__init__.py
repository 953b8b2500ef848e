"""The books beyond billing: finding payments, refunds, free subscriptions, fees and exports."""
